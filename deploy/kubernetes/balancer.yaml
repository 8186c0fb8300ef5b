apiVersion: apps/v1
kind: Deployment
metadata:
  name: bitmend-balancer
spec:
  replicas: 2
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: bitmend
      app.kubernetes.io/component: balancer
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: envoy
          image: docker.io/envoyproxy/envoy:v1.40.0
          command: [envoy, --config-path, /config/envoy.yaml, --concurrency, "2", --disable-hot-restart]
          ports:
            - {name: grpc, containerPort: 50051}
          # Passes through to a server, so it fails only when none is left.
          readinessProbe:
            grpc: {port: 50051}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            tcpSocket: {port: 50051}
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config, readOnly: true}
      volumes:
        - name: config
          configMap: {name: bitmend-envoy}
---
# The address for clients: bitmend:50051.
apiVersion: v1
kind: Service
metadata:
  name: bitmend
spec:
  selector:
    app.kubernetes.io/name: bitmend
    app.kubernetes.io/component: balancer
  ports: [{name: grpc, port: 50051, appProtocol: grpc}]
