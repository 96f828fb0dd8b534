# kubectl create configmap lakepress --from-file lakepress.toml
# Bind the service account to a role with iam-policy.json, or put keys in the secret.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lakepress
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: lakepress
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # The next run is the retry.
      backoffLimit: 0
      activeDeadlineSeconds: 3300
      template:
        spec:
          serviceAccountName: lakepress
          restartPolicy: Never
          # After SIGTERM, a swap that has begun is finished.
          terminationGracePeriodSeconds: 120
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            fsGroup: 65532
          containers:
            - name: lakepress
              # Built from the Dockerfile, and pushed where the cluster can pull it.
              image: lakepress:0.1.0
              args:
                - run
                - --config=/etc/lakepress/lakepress.toml
                - --log-format=json
                - --max-duration=45m
                # Below the limit, which also counts the kernel's memory for the pod.
                - --memory=900MiB
                - --spill-dir=/spill
                # A volume's sizeLimit is not seen from inside. A group can need five times its size.
                - --max-group-size=2GiB
              envFrom:
                - secretRef: { name: lakepress, optional: true }
              resources:
                requests: { cpu: "2", memory: 1Gi, ephemeral-storage: 40Gi }
                limits: { memory: 1Gi }
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: config, mountPath: /etc/lakepress, readOnly: true }
                - { name: spill, mountPath: /spill }
          volumes:
            - name: config
              configMap: { name: lakepress }
            # Three large groups are under way at once.
            - name: spill
              emptyDir: { sizeLimit: 40Gi }
