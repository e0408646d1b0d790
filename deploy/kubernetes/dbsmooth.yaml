# One service on your own broker. It needs the ConfigMap dbsmooth-site and the Secret dbsmooth,
# which docs/operate.md shows how to make, and an image built from deploy/Dockerfile.
apiVersion: v1
kind: Service
metadata:
  name: dbsmooth
  labels: {app.kubernetes.io/name: dbsmooth}
spec:
  clusterIP: None
  # The metrics matter most while the broker is away, which is when the pod is not ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: dbsmooth}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dbsmooth
  labels: {app.kubernetes.io/name: dbsmooth}
spec:
  serviceName: dbsmooth
  # A second replica would get every reading too, and publish every estimate twice.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dbsmooth}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dbsmooth}
    spec:
      automountServiceAccountToken: false
      # Service links would add variables that begin DBSMOOTH_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: dbsmooth
          # Replace this with the name that you pushed the image under.
          image: registry.example.com/dbsmooth:0.1.0
          envFrom:
            - secretRef: {name: dbsmooth}
          env:
            - {name: DBSMOOTH_WORKERS, value: "1"}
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
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /etc/dbsmooth, readOnly: true}
            - {name: state, mountPath: /var/lib/dbsmooth}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: site
          configMap: {name: dbsmooth-site}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
