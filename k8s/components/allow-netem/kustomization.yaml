# Both the restricted and the baseline level refuse NET_ADMIN.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - patch: |
      apiVersion: v1
      kind: Namespace
      metadata:
        name: coded-als
        labels:
          pod-security.kubernetes.io/enforce: privileged
