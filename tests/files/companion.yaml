# An invented house, in the form of ESPresense-companion's config.yaml.
mqtt:
  host: broker.example
  port: 1884
  ssl: false
  username: house
  password: "p@ss:/w#rd 007"

gps:
  latitude: 52.1
  longitude: 5.2
  elevation: 12
  rotation: 30

away_timeout: 180

floors:
  - id: outside
    name: Outside
    bounds: [[-10, -10, -5], [20, 20, 15]]
    rooms:
      - name: Patio
        points: [[0, -4], [8, -4], [8, 0], [0, 0]]
  - id: ground
    name: Ground Floor
    bounds: [[0, 0, 0], [8, 6, 2.8]]
    rooms:
      - name: Küche
        points: [[0, 0], [5, 0], [5, 6], [0, 6], [0, 0]]
      - name: Bathroom
        points:
          - [5, 0]
          - [8, 0]
          - [8, 6]
          - [5, 6]
  - name: Top Floor
    bounds: [[0, 0, 2.8], [8, 6, 5.4]]
    rooms:
      - name: Bedroom
        points: [[0, 0], [5, 0], [5, 6], [0, 6]]
      - name: Bathroom
        points: [[5, 0], [8, 0], [8, 6], [5, 6]]

nodes:
  - name: Kitchen Shelf
    point: [0.5, 0.5, 1.2]
    floors: [ground]
  - name: Toilet
    id: wc
    point: [7.5, 5.5, 0.4]
    floors: [ground]
  - name: BedSide
    point: [0.5, 5.5, 3.4]
    floors: [top_floor]
  - name: Shower
    point: [7.5, 0.5]
    floors: [top_floor]
  - name: Spare
    enabled: false
    point: [1, 1, 1]
  - name: Car
    stationary: false
    point: [-3, 2, 0.5]
    floors: [outside]

devices:
  - name: "*"
  - id: "tile:*"
  - id: "iBeacon:*"
  - id: irk:00112233445566778899aabbccddeeff

exclude_devices:
  - id: "tile:dead*"
  - name: "Neighbour*"
