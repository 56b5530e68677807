# One distcomp command on a Ray cluster that lives as long as the job. Needs KubeRay 1.6+.
# Replace IMAGE with one built from clusters/Dockerfile, then `kubectl apply -f` this file.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: distcomp
spec:
  entrypoint: distcomp demo --workers 8 --json
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
        disable-usage-stats: "true"
      template: &pod
        spec:
          containers:
            - name: ray
              image: IMAGE
              resources:
                requests: &size {cpu: "4", memory: 16Gi}
                limits: *size
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template: *pod
