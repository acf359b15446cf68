# Scales the serving replicas by their CPU. It needs the cluster's metrics server.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [autoscaler.yaml]
