# Leaves only the stragglers for the component `netem` to shape.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment, labelSelector: app.kubernetes.io/component=worker}
    patch: |
      - {op: add, path: /metadata/labels/coded-als~1unshaped, value: "true"}
