# A gateway on each node that has the label linkset=gateway. Set the image and the
# config first. The namespace must allow host networking (Pod Security "privileged").
apiVersion: v1
kind: ConfigMap
metadata:
  name: linkset
  labels:
    app.kubernetes.io/name: linkset
data:
  gateway.yaml: |
    version: 1
    interfaces: [eth1]
    # Keep these below the container's limits.
    shards: 1
    limits: {memory: 1GiB}
    listeners:
      - {port: 2905, handler: m3ua}
    peers:
      - {name: msc, addresses: [192.0.2.10]}
      - {name: hlr, addresses: [192.0.2.20]}
    m3ua:
      as:
        - {name: msc, peers: [msc], routing-context: 1, dpc: 2-23-1}
        - {name: hlr, peers: [hlr], routing-context: 2, dpc: 2-23-3}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: linkset
  labels:
    app.kubernetes.io/name: linkset
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: linkset
  # A new pod drops its node's associations, so give the peers time to come back
  # before the next node goes.
  minReadySeconds: 60
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: linkset
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9905"
    spec:
      nodeSelector:
        linkset: gateway
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      containers:
        - name: gateway
          image: linkset:1.0.0
          # The metrics stay off the signaling interfaces. The brackets suit both IP versions.
          args: ["--config", "/etc/linkset/gateway.yaml", "--metrics", "[$(POD_IP)]:9905"]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - {name: metrics, containerPort: 9905}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 30
          # Fails when a shard is stuck, which the gateway takes 5 s to decide.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 6
          # A core for the shard and one for the rest. Equal requests and limits let the
          # static CPU manager give the pod cores of its own.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            # Added capabilities reach root alone.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_RAW, NET_ADMIN, BPF, IPC_LOCK]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts:
            - {name: config, mountPath: /etc/linkset, readOnly: true}
            - {name: run, mountPath: /run/linkset}
      volumes:
        - name: config
          configMap:
            name: linkset
        - name: run
          emptyDir:
            medium: Memory
