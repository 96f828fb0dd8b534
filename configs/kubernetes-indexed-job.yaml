# One compaction on 64 pods, 16 at a time. From a machine that reaches the lake:
#   lakepress plan s3://my-bucket/lake/events --sort user_id,event_ts --tasks 64 --out s3://my-bucket/lake/_lakepress/events/plan.json
#   kubectl apply -f kubernetes-indexed-job.yaml
#   kubectl wait --for=jsonpath='{.status.conditions[0].status}'=True --timeout=24h job/lakepress-work  # done or failed
#   lakepress commit s3://my-bucket/lake/_lakepress/events/plan.json
# The service account and the secret are those of kubernetes.yaml. The plan lies where iam-policy.json reaches.
apiVersion: batch/v1
kind: Job
metadata:
  name: lakepress-work
spec:
  completionMode: Indexed
  # As many as --tasks.
  completions: 64
  parallelism: 16
  # A task that keeps failing stops no other. `commit` names it.
  backoffLimitPerIndex: 3
  podFailurePolicy:
    rules:
      # An eviction is not the task's failure.
      - action: Ignore
        onPodConditions: [{ type: DisruptionTarget, status: "True" }]
      # No retry mends a wrong call.
      - action: FailIndex
        onExitCodes: { operator: In, values: [2] }
  ttlSecondsAfterFinished: 86400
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
          image: lakepress:0.1.0
          args:
            - work
            - s3://my-bucket/lake/_lakepress/events/plan.json
            - --task=$(TASK)
            - --log-format=json
            # Below the limit, which also counts the kernel's memory for the pod.
            - --memory=3600MiB
            - --jobs=4
            - --spill-dir=/spill
          env:
            - name: TASK
              valueFrom:
                fieldRef: { fieldPath: "metadata.annotations['batch.kubernetes.io/job-completion-index']" }
          envFrom:
            - secretRef: { name: lakepress, optional: true }
          resources:
            requests: { cpu: "4", memory: 4Gi, ephemeral-storage: 120Gi }
            limits: { memory: 4Gi }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: spill, mountPath: /spill }
      volumes:
        # Three groups are under way at once, and each can need five times --max-group-size (8GiB).
        - name: spill
          emptyDir: { sizeLimit: 120Gi }
