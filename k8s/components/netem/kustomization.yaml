# Shapes the pods of workers and stragglers, by the ConfigMap `netem`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: init-container.yaml
    target: {kind: Deployment, name: worker|straggler, labelSelector: "!coded-als/unshaped"}
