# A pod that holds the demo's results for an hour, for when the server's Job has ended:
#
#   kubectl apply -f deploy/kubernetes-results.yaml
#   kubectl wait --for condition=Ready pod/fedsp-server-results
#   kubectl cp fedsp-server-results:/srv/state results
#   kubectl delete pod fedsp-server-results
#
# Written by `python -m fedsp.provision.demos deploy`.
apiVersion: v1
kind: Pod
metadata:
  name: fedsp-server-results
  labels:
    app.kubernetes.io/name: fedsp
    fedsp/results: fedsp-server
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
    command: [sleep, "3600"]
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities:
        drop: [ALL]
    volumeMounts:
    - name: state
      mountPath: /srv/state
      readOnly: true
  volumes:
  - name: state
    persistentVolumeClaim:
      claimName: fedsp-server-state
  affinity:
    podAffinity:
      preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          labelSelector:
            matchLabels:
              fedsp/party: fedsp-server
          topologyKey: kubernetes.io/hostname
  terminationGracePeriodSeconds: 0
