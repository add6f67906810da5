# A KubeRay job for +sweep=cluster. Set the image, the bucket and the tracking server, then: kubectl apply -f
# The secret pbco-dist-storage holds the bucket's AWS_* variables. The workers get it too, so that shards store their own
# checkpoints. Without it there, these go through the driver on the head.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: pbco-dist
spec:
  entrypoint: >-
    python -m pbco_dist.run +sweep=cluster ray.address=auto
    output=s3://BUCKET/cluster tracking.uri=http://mlflow:5000
  backoffLimit: 3  # a job that runs again resumes
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:  # needs KubeRay 1.5.1 or later
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head is the driver's
      template:
        spec:
          containers:
            - name: head
              image: pbco-dist:0.1.0
              envFrom:
                - secretRef:
                    name: pbco-dist-storage
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 8
        minReplicas: 8
        maxReplicas: 8
        rayStartParams:
          memory: "51539607552"  # 48 GiB. Else Ray would hand out the whole limit, its own share included.
          object-store-memory: "8589934592"
        template:
          spec:
            containers:
              - name: worker
                image: pbco-dist:0.1.0
                envFrom:
                  - secretRef:
                      name: pbco-dist-storage
                resources:
                  requests: {cpu: "32", memory: 64Gi}
                  limits: {cpu: "32", memory: 64Gi}
