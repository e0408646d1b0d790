# Three NATS nodes and two workers. It needs the ConfigMaps dbsmooth-nats and dbsmooth-site and the
# Secret dbsmooth-cluster, which docs/cluster.md shows how to make, and an image built from
# deploy/Dockerfile. Nothing is exposed outside Kubernetes.
apiVersion: v1
kind: Service
metadata:
  name: nats-peers
spec:
  clusterIP: None
  # A node is not ready until it has found the others.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dbsmooth-nats}
  ports:
    - {name: routes, port: 6222}
---
apiVersion: v1
kind: Service
metadata:
  name: nats
spec:
  selector: {app.kubernetes.io/name: dbsmooth-nats}
  ports:
    - {name: client, port: 4222}
    - {name: mqtt, port: 1883}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dbsmooth-nats}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nats
spec:
  # The monitoring port has no login, so only the kubelet may reach it.
  podSelector:
    matchLabels: {app.kubernetes.io/name: dbsmooth-nats}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 1883}]
    - ports: [{port: 4222}, {port: 6222}]
      from: [{podSelector: {}}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  serviceName: nats-peers
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: dbsmooth-nats}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dbsmooth-nats}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: {app.kubernetes.io/name: dbsmooth-nats}
      containers:
        - name: nats
          image: nats:2.15-alpine
          args: [-c, /etc/nats/nats.conf]
          env:
            - name: ROUTE_PASSWORD
              valueFrom: {secretKeyRef: {name: dbsmooth-cluster, key: ROUTE_PASSWORD}}
            - name: SERVICE_PASSWORD
              valueFrom: {secretKeyRef: {name: dbsmooth-cluster, key: SERVICE_PASSWORD}}
            - name: DEVICES_PASSWORD
              valueFrom: {secretKeyRef: {name: dbsmooth-cluster, key: DEVICES_PASSWORD}}
            - name: NODE_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: CLIENT_LISTEN, value: '"0.0.0.0:4222"'}
            - {name: MONITOR_LISTEN, value: '"0.0.0.0:8222"'}
            - {name: ROUTE_LISTEN, value: '"0.0.0.0:6222"'}
            - {name: MQTT_LISTEN, value: '"0.0.0.0:1883"'}
            - {name: STORE_DIR, value: '"/data"'}
            - {name: ROUTE_SECRET, value: '"$(ROUTE_PASSWORD)"'}
            - {name: SERVICE_SECRET, value: '"$(SERVICE_PASSWORD)"'}
            - {name: DEVICES_SECRET, value: '"$(DEVICES_PASSWORD)"'}
            - name: ROUTES
              value: >-
                ["nats://route:$(ROUTE_PASSWORD)@nats-0.nats-peers:6222",
                "nats://route:$(ROUTE_PASSWORD)@nats-1.nats-peers:6222",
                "nats://route:$(ROUTE_PASSWORD)@nats-2.nats-peers:6222"]
          startupProbe:
            httpGet: {path: /healthz, port: 8222}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: "/healthz?js-enabled-only=true", port: 8222}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: 8222}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: config
          configMap: {name: dbsmooth-nats}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dbsmooth-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: dbsmooth-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dbsmooth-worker}
    spec:
      automountServiceAccountToken: false
      # Service links would add variables that begin DBSMOOTH_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          # Replace this with the name that you pushed the image under.
          image: registry.example.com/dbsmooth:0.1.0
          args: [worker, /etc/dbsmooth/site.toml]
          env:
            - {name: DBSMOOTH_NATS, value: "nats://nats:4222"}
            - {name: DBSMOOTH_CLUSTER_USERNAME, value: dbsmooth}
            - name: DBSMOOTH_CLUSTER_PASSWORD
              valueFrom: {secretKeyRef: {name: dbsmooth-cluster, key: SERVICE_PASSWORD}}
            - {name: DBSMOOTH_MQTT, value: "mqtt://nats:1883"}
            - {name: DBSMOOTH_MQTT_USERNAME, value: dbsmooth}
            - name: DBSMOOTH_MQTT_PASSWORD
              valueFrom: {secretKeyRef: {name: dbsmooth-cluster, key: SERVICE_PASSWORD}}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /etc/dbsmooth, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: site
          configMap: {name: dbsmooth-site}
        - name: tmp
          emptyDir: {}
