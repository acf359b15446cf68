# The worker Deployment under another name, shaped.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../../base/worker]
components: [../../../components/netem]
patches:
  - target: {kind: Deployment}
    options: {allowNameChange: true}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: straggler
      spec:
        replicas: 2
        selector:
          matchLabels:
            app.kubernetes.io/component: straggler
        template:
          metadata:
            labels:
              app.kubernetes.io/component: straggler
