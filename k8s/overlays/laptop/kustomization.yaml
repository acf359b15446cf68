# The base, for kind or minikube on a laptop.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base]
components: [../../components/laptop]
