# The hospitals demo. Its pods wait until you have made the Secrets that hold their folders:
#
#   fedsp demo hospitals --prepare --out parties
#   for party in server south east west; do
#     kubectl create secret generic fedsp-$party-kit --from-file parties/$party
#   done
#   kubectl apply -f deploy/kubernetes.yaml
#
# kubernetes-results.yaml fetches the results. Written by `python -m fedsp.provision.demos deploy`.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fedsp-server-state
  labels:
    app.kubernetes.io/name: fedsp
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: "1Gi"
---
apiVersion: v1
kind: Service
metadata:
  name: fedsp-server
  labels:
    app.kubernetes.io/name: fedsp
spec:
  selector:
    fedsp/party: fedsp-server
  ports:
  - port: 7600
  publishNotReadyAddresses: true
---
apiVersion: batch/v1
kind: Job
metadata:
  name: fedsp-server-887658
  labels:
    app.kubernetes.io/name: fedsp
    fedsp/party: fedsp-server
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
    - action: FailJob
      onExitCodes:
        operator: In
        values: [2]
  template:
    metadata:
      labels:
        fedsp/party: fedsp-server
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: fedsp
        image: "fedsp:local"
        imagePullPolicy: IfNotPresent
        args: [server, job.yaml, --listen, "0.0.0.0:7600", --kit, ".", --out, state, --data, input, --supervised, --health, "0.0.0.0:7601"]
        workingDir: /srv/kit
        env:
        - name: FEDSP_FOLDER
          value: /srv/kit
        - name: FEDSP_HEALTH_FILE
          value: /tmp/fedsp-healthy
        resources:
          requests:
            cpu: "250m"
            memory: "256Mi"
        readinessProbe:
          exec:
            command: [test, "-e", /tmp/fedsp-healthy]
          periodSeconds: 5
          timeoutSeconds: 5
        startupProbe:
          exec:
            command: [test, "-e", /tmp/fedsp-healthy]
          periodSeconds: 5
          timeoutSeconds: 5
          failureThreshold: 1000000
        livenessProbe:
          grpc:
            port: 7601
          failureThreshold: 24
          periodSeconds: 5
          timeoutSeconds: 5
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: kit
          mountPath: /srv/kit
          readOnly: true
        - name: scratch
          mountPath: /tmp
          readOnly: false
        - name: state
          mountPath: /srv/kit/state
          readOnly: false
      volumes:
      - name: kit
        projected:
          sources:
          - secret:
              name: fedsp-server-kit
          defaultMode: 288
      - name: scratch
        emptyDir: {}
      - name: state
        persistentVolumeClaim:
          claimName: fedsp-server-state
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
          - labelSelector:
              matchLabels:
                fedsp/party: fedsp-server
            topologyKey: kubernetes.io/os
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fedsp-south-state
  labels:
    app.kubernetes.io/name: fedsp
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: "1Gi"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: fedsp-south-4a87ae
  labels:
    app.kubernetes.io/name: fedsp
    fedsp/party: fedsp-south
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
    - action: FailJob
      onExitCodes:
        operator: In
        values: [2]
  template:
    metadata:
      labels:
        fedsp/party: fedsp-south
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: fedsp
        image: "fedsp:local"
        imagePullPolicy: IfNotPresent
        args: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
        workingDir: /srv/kit
        env:
        - name: FEDSP_FOLDER
          value: /srv/kit
        - name: FEDSP_HEALTH_FILE
          value: /tmp/fedsp-healthy
        resources:
          requests:
            cpu: "250m"
            memory: "256Mi"
        readinessProbe:
          exec:
            command: [test, "-e", /tmp/fedsp-healthy]
          periodSeconds: 5
          timeoutSeconds: 5
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: kit
          mountPath: /srv/kit
          readOnly: true
        - name: scratch
          mountPath: /tmp
          readOnly: false
        - name: state
          mountPath: /srv/kit/state
          readOnly: false
      volumes:
      - name: kit
        projected:
          sources:
          - secret:
              name: fedsp-south-kit
          defaultMode: 288
      - name: scratch
        emptyDir: {}
      - name: state
        persistentVolumeClaim:
          claimName: fedsp-south-state
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
          - labelSelector:
              matchLabels:
                fedsp/party: fedsp-south
            topologyKey: kubernetes.io/os
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fedsp-east-state
  labels:
    app.kubernetes.io/name: fedsp
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: "1Gi"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: fedsp-east-007b8c
  labels:
    app.kubernetes.io/name: fedsp
    fedsp/party: fedsp-east
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
    - action: FailJob
      onExitCodes:
        operator: In
        values: [2]
  template:
    metadata:
      labels:
        fedsp/party: fedsp-east
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: fedsp
        image: "fedsp:local"
        imagePullPolicy: IfNotPresent
        args: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
        workingDir: /srv/kit
        env:
        - name: FEDSP_FOLDER
          value: /srv/kit
        - name: FEDSP_HEALTH_FILE
          value: /tmp/fedsp-healthy
        resources:
          requests:
            cpu: "250m"
            memory: "256Mi"
        readinessProbe:
          exec:
            command: [test, "-e", /tmp/fedsp-healthy]
          periodSeconds: 5
          timeoutSeconds: 5
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: kit
          mountPath: /srv/kit
          readOnly: true
        - name: scratch
          mountPath: /tmp
          readOnly: false
        - name: state
          mountPath: /srv/kit/state
          readOnly: false
      volumes:
      - name: kit
        projected:
          sources:
          - secret:
              name: fedsp-east-kit
          defaultMode: 288
      - name: scratch
        emptyDir: {}
      - name: state
        persistentVolumeClaim:
          claimName: fedsp-east-state
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
          - labelSelector:
              matchLabels:
                fedsp/party: fedsp-east
            topologyKey: kubernetes.io/os
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: fedsp-west-state
  labels:
    app.kubernetes.io/name: fedsp
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: "1Gi"
---
apiVersion: batch/v1
kind: Job
metadata:
  name: fedsp-west-26e52b
  labels:
    app.kubernetes.io/name: fedsp
    fedsp/party: fedsp-west
spec:
  backoffLimit: 10
  podFailurePolicy:
    rules:
    - action: Ignore
      onPodConditions:
      - type: DisruptionTarget
        status: 'True'
    - action: FailJob
      onExitCodes:
        operator: In
        values: [2]
  template:
    metadata:
      labels:
        fedsp/party: fedsp-west
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: fedsp
        image: "fedsp:local"
        imagePullPolicy: IfNotPresent
        args: [client, --server, "fedsp-server:7600", --kit, ".", --state, state, --wait, "86400", --data, input, --supervised]
        workingDir: /srv/kit
        env:
        - name: FEDSP_FOLDER
          value: /srv/kit
        - name: FEDSP_HEALTH_FILE
          value: /tmp/fedsp-healthy
        resources:
          requests:
            cpu: "250m"
            memory: "256Mi"
        readinessProbe:
          exec:
            command: [test, "-e", /tmp/fedsp-healthy]
          periodSeconds: 5
          timeoutSeconds: 5
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        volumeMounts:
        - name: kit
          mountPath: /srv/kit
          readOnly: true
        - name: scratch
          mountPath: /tmp
          readOnly: false
        - name: state
          mountPath: /srv/kit/state
          readOnly: false
      volumes:
      - name: kit
        projected:
          sources:
          - secret:
              name: fedsp-west-kit
          defaultMode: 288
      - name: scratch
        emptyDir: {}
      - name: state
        persistentVolumeClaim:
          claimName: fedsp-west-state
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
          - labelSelector:
              matchLabels:
                fedsp/party: fedsp-west
            topologyKey: kubernetes.io/os
