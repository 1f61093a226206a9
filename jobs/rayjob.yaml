# A GPU learner and sixteen CPU shards, on KubeRay 1.5.1 or later, which authOptions needs. See docs/clusters.md.
# Set the image (jobs/Dockerfile) and the bucket, make the Secret run-folder-keys, then: kubectl apply -f jobs/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: ats-ray-black-scholes
spec:
  # If the head is lost, KubeRay makes a new cluster, and --resume goes on from the last checkpoint.
  # A RayJob that has failed for good is final: kubectl delete it before you apply this again.
  backoffLimit: 3
  entrypoint: >-
    ats-ray run /opt/ats-ray/jobs/black-scholes-large.toml
    --device cuda --shards 16 --resume --out s3://YOUR-BUCKET/black-scholes-large
  runtimeEnvYAML: |
    env_vars:
      RAY_JOB_STOP_WAIT_TIME_S: "120"
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    # The head runs the driver and writes the run folder. Keep it off nodes that can be pre-empted.
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: head
              image: ats-ray:0.1.0
              envFrom:
                - secretRef:
                    name: run-folder-keys  # AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
              resources:
                requests: {cpu: "2", memory: 12Gi}
                limits: {cpu: "2", memory: 12Gi}
    workerGroupSpecs:
      - groupName: learner
        replicas: 1
        minReplicas: 1
        maxReplicas: 1
        rayStartParams:
          num-cpus: "1"  # the learner's own, which leaves none here for a shard
        template:
          spec:
            containers:
              - name: learner
                image: ats-ray:0.1.0
                resources:
                  requests: {cpu: "2", memory: 12Gi, nvidia.com/gpu: "1"}
                  limits: {cpu: "2", memory: 12Gi, nvidia.com/gpu: "1"}
      - groupName: shards
        replicas: 4
        minReplicas: 4
        maxReplicas: 4
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: shards
                image: ats-ray:0.1.0
                resources:
                  requests: {cpu: "4", memory: 8Gi}
                  limits: {cpu: "4", memory: 8Gi}
