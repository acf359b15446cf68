# The base, and a nightly refresh of the dataset and the model named shop.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: coded-als
resources: [../../base, cronjob.yaml]
