# The worker Deployment under another name. Overlays give it pods, and the base takes them away.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../worker]
patches:
  - target: {kind: Deployment}
    options: {allowNameChange: true}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: straggler
        labels:
          app.kubernetes.io/component: straggler
      spec:
        replicas: 0
        selector:
          matchLabels:
            app.kubernetes.io/component: straggler
        template:
          metadata:
            labels:
              app.kubernetes.io/component: straggler
