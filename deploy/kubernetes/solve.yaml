# One solve on the peers of peers.yaml. The result is in the job's log.
apiVersion: batch/v1
kind: Job
metadata:
  name: rowmesh-solve
spec:
  backoffLimit: 0
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: orchestrator
          image: rowmesh
          imagePullPolicy: IfNotPresent
          args: [solve, --cluster=/mesh/cluster.toml, --json]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cluster, mountPath: /mesh/cluster.toml, subPath: cluster.toml, readOnly: true}
            - {name: certs, mountPath: /mesh/certs, readOnly: true}
      volumes:
        - name: cluster
          configMap: {name: rowmesh-cluster}
        - name: certs
          secret: {secretName: rowmesh-orchestrator, defaultMode: 288} # 0440
