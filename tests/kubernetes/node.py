"""Starts a cluster inside new namespaces, and runs the suite there. A test may add `second_node`.

The network namespace has no link to the outside, and DNS forwards nothing, so no packet can leave.
"""

import hashlib
import io
import json
import os
import re
import select
import shutil
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import yaml

from tests.kubernetes.__main__ import TOOLS
from tests.support.processes import until

HOME = Path("/run/cluster")
KUBECONFIG, PKI = HOME / "admin.conf", HOME / "pki"
CONTAINERD = "/run/containerd/containerd.sock"
NODE, PODS, SERVICES, DNS = "10.200.0.1", "10.244.0.0/24", "10.96.0.0/16", "10.96.0.10"
ALL_PODS = "10.244.0.0/16"
DNS_PORTS = {0: 5300, 30: 5330}  # by the seconds for which answers are cached
# The kubelet wants these values, and would set them for the whole machine.
KERNEL = {"vm/overcommit_memory": 1, "vm/panic_on_oom": 0, "kernel/panic": 10}
KERNEL |= {"kernel/panic_on_oops": 1, "kernel/keys/root_maxkeys": 1000000}
KERNEL |= {"kernel/keys/root_maxbytes": 25000000}


def run(line, **options):
    done = subprocess.run(line.split(), capture_output=True, timeout=300, **options)
    assert done.returncode == 0, f"{line}: {done.stderr.decode()}"
    return done.stdout.decode()


def start(line):
    with (HOME / f"{line.split()[0]}.log").open("w") as log:
        subprocess.Popen(line.split(), stdout=log, stderr=log)


def written(name, content):
    (HOME / name).parent.mkdir(exist_ok=True)
    (HOME / name).write_text(content if isinstance(content, str) else json.dumps(content))
    return HOME / name


def succeeds(line):
    return subprocess.run(line.split(), capture_output=True, timeout=60).returncode == 0


def seal(name="node", address=NODE):
    socket.sethostname(name)
    for folder in ("/run", "/var/lib", "/var/log"):
        run(f"mount -t tmpfs tmpfs {folder}")
    run("mount --make-rshared /")
    (HOME / "tmp").mkdir(parents=True)
    for key, value in KERNEL.items():
        run(f"mount --bind {written(key.replace('/', '.'), str(value))} /proc/sys/{key}")
    run("ip link set lo up")
    run("ip link add node type bridge")  # without ports: what is routed to it goes nowhere
    run(f"ip address add {address}/32 dev node")
    run("ip link set node up")
    run(f"ip route add {SERVICES} dev node")
    for key in ("ipv4/ip_forward", "bridge/bridge-nf-call-iptables"):
        Path("/proc/sys/net", key).write_text("1")


def start_control_plane():
    version = run("kubeadm version --output short").strip()
    kubeadm = {"apiVersion": "kubeadm.k8s.io/v1beta4"}
    first = {"kind": "InitConfiguration", "localAPIEndpoint": {"advertiseAddress": NODE}}
    first["nodeRegistration"] = {"criSocket": f"unix://{CONTAINERD}"}
    second = {"kind": "ClusterConfiguration", "kubernetesVersion": version}
    second |= {"certificatesDir": str(PKI), "networking": {"serviceSubnet": SERVICES}}
    config = written("kubeadm.yaml", yaml.safe_dump_all([kubeadm | first, kubeadm | second]))
    run(f"kubeadm init phase certs all --config {config}")
    run(f"kubeadm init phase kubeconfig all --config {config} --kubeconfig-dir {HOME}")
    shutil.copy(HOME / "super-admin.conf", KUBECONFIG)
    start(f"etcd --data-dir {HOME}/etcd --unsafe-no-fsync")
    start(f"""kube-apiserver --etcd-servers=http://127.0.0.1:2379 --advertise-address={NODE}
        --service-cluster-ip-range={SERVICES} --authorization-mode=Node,RBAC
        --client-ca-file={PKI}/ca.crt --tls-cert-file={PKI}/apiserver.crt
        --tls-private-key-file={PKI}/apiserver.key --service-account-issuer=node
        --service-account-key-file={PKI}/sa.pub --service-account-signing-key-file={PKI}/sa.key
        --kubelet-client-certificate={PKI}/apiserver-kubelet-client.crt
        --kubelet-client-key={PKI}/apiserver-kubelet-client.key
        --kubelet-preferred-address-types=InternalIP""")
    until(lambda: succeeds("kubectl get --raw /readyz"), 180, pause=0.5)
    common = f"--kubeconfig={KUBECONFIG} --leader-elect=false --secure-port=0"
    start(f"kube-scheduler {common}")
    start(f"""kube-controller-manager {common} --root-ca-file={PKI}/ca.crt
        --service-account-private-key-file={PKI}/sa.key --flex-volume-plugin-dir={HOME}/flex""")


def start_containerd(image_archive, pods=PODS):
    bridge = {"type": "bridge", "bridge": "pods", "isGateway": True, "hairpinMode": True}
    bridge["ipam"] = {"type": "host-local", "subnet": pods, "routes": [{"dst": "0.0.0.0/0"}]}
    written("cni/pods.conflist", {"cniVersion": "0.4.0", "name": "pods", "plugins": [bridge]})
    config = f"""
        version = 2
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "docker.io/library/sandbox:local"
        disable_apparmor = true
        restrict_oom_score_adj = true
        cni = {{bin_dir = "{TOOLS}/lib/cni", conf_dir = "{HOME}/cni"}}
    """
    start(f"containerd --config {written('containerd.toml', config)}")
    until(lambda: succeeds("ctr version"), 60, pause=0.2)
    images = "ctr --namespace k8s.io images"
    run(f"{images} import -", input=sandbox_image())
    name = re.search(r"docker\.io/\S+", run(f"{images} import -", stdin=image_archive))[0]
    run(f"{images} tag --force {name} docker.io/library/coded-als:local")


def sandbox_image():
    """An image whose process only waits, and so holds a pod's namespaces."""
    sleep = shutil.which("sleep")
    files = [sleep, *re.findall(r"/\S+", run(f"ldd {sleep}"))]
    layer = archive({name.lstrip("/"): Path(name).read_bytes() for name in files})
    config = {
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}[os.uname().machine],
        "os": "linux",
        "config": {"Entrypoint": [sleep, "infinity"], "User": "65535"},
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{hashlib.sha256(layer).hexdigest()}"]},
    }
    manifest = [{"Config": "config.json", "RepoTags": ["sandbox:local"], "Layers": ["layer.tar"]}]
    documents = {"config.json": config, "manifest.json": manifest}
    return archive({"layer.tar": layer} | {n: json.dumps(d).encode() for n, d in documents.items()})


def archive(files):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as tar:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), 0o755
            tar.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def start_node(cgroup, address=NODE, identity="kubelet.conf"):
    config = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {"x509": {"clientCAFile": f"{PKI}/ca.crt"}},
        "authorization": {"mode": "AlwaysAllow"},
        "containerRuntimeEndpoint": f"unix://{CONTAINERD}",
        "cgroupDriver": "cgroupfs",
        "cgroupRoot": f"/{cgroup}",
        "enforceNodeAllocatable": [],
        "failCgroupV1": False,
        "failSwapOn": False,
        "protectKernelDefaults": True,
        "oomScoreAdj": 0,
        "maxOpenFiles": 20000,
        "evictionHard": {"memory.available": "0%", "nodefs.available": "0%"},
        "resolvConf": "",
        "clusterDNS": [DNS],
        "clusterDomain": "cluster.local",
        "volumePluginDir": f"{HOME}/flex",
    }
    start(f"""kubelet --config={written("kubelet.json", config)} --node-ip={address}
        --kubeconfig={HOME}/{identity}""")
    start(f"""kube-proxy --kubeconfig={KUBECONFIG} --cluster-cidr={ALL_PODS} --oom-score-adj=0
        --conntrack-max-per-core=0 --conntrack-tcp-timeout-established=0
        --conntrack-tcp-timeout-close-wait=0""")


def start_dns():
    servers = (
        f"""cluster.local:{port} {{
            kubernetes cluster.local {{
                kubeconfig {KUBECONFIG}
                ttl {seconds}
            }}
            {f"cache {seconds}" if seconds else ""}
        }}
        .:{port} {{
            template ANY ANY {{
                rcode NXDOMAIN
            }}
        }}"""
        for seconds, port in DNS_PORTS.items()
    )
    corefile = written("Corefile", "\n".join(servers))
    start(f"coredns -conf {corefile}")
    port = {"name": "dns", "protocol": "UDP"}
    named = {"name": "sealed-dns", "namespace": "kube-system"}
    service = {"kind": "Service", "spec": {"clusterIP": DNS, "ports": [port | {"port": 53}]}}
    create(service | {"apiVersion": "v1", "metadata": named})
    create(
        {
            "apiVersion": "discovery.k8s.io/v1",
            "kind": "EndpointSlice",
            "metadata": named | {"labels": {"kubernetes.io/service-name": named["name"]}},
            "addressType": "IPv4",
            "endpoints": [{"addresses": [NODE]}],
            "ports": [port | {"port": DNS_PORTS[0]}],
        }
    )


def offer_volumes(volumes):
    for number, size in enumerate(["20Gi", "5Gi", *["10Gi"] * 3]):
        (folder := volumes / f"volume-{number}").mkdir()
        os.chown(folder, 10001, 10001)  # hostPath ignores fsGroup
        spec = {"capacity": {"storage": size}, "hostPath": {"path": str(folder)}}
        spec["accessModes"] = ["ReadWriteOnce"]
        volume = {"apiVersion": "v1", "kind": "PersistentVolume", "spec": spec}
        create(volume | {"metadata": {"name": folder.name}})


def create(manifest):
    run("kubectl create --filename -", input=json.dumps(manifest).encode())


def main(volumes, image, *arguments):
    saving = subprocess.Popen(["docker", "save", image], stdout=subprocess.PIPE)
    select.select([saving.stdout], [], [], 300)  # it must connect before its socket is hidden
    seal()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ |= {"KUBECONFIG": str(KUBECONFIG), "HOME": str(HOME), "TMPDIR": str(HOME / "tmp")}
    try:
        start_containerd(saving.stdout)
        start_control_plane()
        start_node(cgroup=Path(volumes).name)
        start_dns()
        offer_volumes(Path(volumes))
        until(lambda: succeeds("kubectl wait --for=condition=Ready node/node"), 180, pause=0.5)
    except AssertionError:
        for log in HOME.glob("*.log"):
            print(f"--- {log.name}", *log.read_text().splitlines()[-8:], sep="\n")
        raise
    os.environ["SEALED_CGROUP"] = Path(volumes).name
    line = ["pytest", "tests/kubernetes", "-m", "kubernetes", f"--kubeconfig={KUBECONFIG}"]
    return subprocess.run([*line, *arguments]).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
