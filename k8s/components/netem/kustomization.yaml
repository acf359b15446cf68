# Shapes the worker Deployment's pods, by the ConfigMap `netem`.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: init-container.yaml
    target: {kind: Deployment, name: worker}
