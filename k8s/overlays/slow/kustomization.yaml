# Two stragglers that hold back each answer themselves, which needs no netem and no privilege.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base]
replicas:
  - {name: straggler, count: 2}
patches:
  - patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: straggler
      spec:
        template:
          spec:
            containers:
              - name: worker
                env:
                  - {name: CODED_ALS_SLOW_PROBABILITY, value: "1"}
                  - {name: CODED_ALS_SLOW_SECONDS, value: "0.5"}
