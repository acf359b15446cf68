"""Each shipped alert fires on its fault, and none in good health, as promtool evaluates them."""

import json
import re
import shutil
import subprocess

from tests.support.processes import ROOT

RULES = ROOT / "monitoring" / "alerts.yml"
# A sample a minute for half an hour. The clock starts at 0.
HEALTHY = {
    'up{job="coded-als"}': "1x30",
    'coded_als_jobs_total{outcome="failed"}': "3x30",
    'coded_als_last_success_timestamp_seconds{name="shop"}': "-86400x30",
    'coded_als_model_age_seconds{name="shop"}': "86400+60x30",
    'coded_als_responses_total{route="recommend",status="200"}': "0+1000x30",
    'coded_als_responses_total{route="recommend",status="404"}': "0+100x30",
    'coded_als_responses_total{route="readiness",status="503"}': "0+100x30",
    'coded_als_responses_total{route="send_events",status="503"}': "0+1x30",
    'coded_als_users_total{known="true"}': "0+900x30",
    'coded_als_users_total{known="false"}': "0+100x30",
    "coded_als_replica_lag_seconds": "0.2x26 90 0.2 0.2 0.2",
    "coded_als_deferred_events": "0x25 900x4",
}
FAULTS = {
    "Down": ('up{job="coded-als"}', "1x20 0x9"),
    "JobFailed": ('coded_als_jobs_total{outcome="failed"}', "0x20 1x9"),
    "RefreshMissed": ('coded_als_last_success_timestamp_seconds{name="shop"}', "-93000x30"),
    "ModelOld": ('coded_als_model_age_seconds{name="shop"}', "259000+60x30"),
    "RequestsFail": ('coded_als_responses_total{route="send_events",status="503"}', "0+50x30"),
    "UsersUnknown": ('coded_als_users_total{known="false"}', "0+1000x30"),
    "ReplicaStale": ("coded_als_replica_lag_seconds", "0+60x30"),
    "EventsDeferred": ("coded_als_deferred_events", "0x15 3x14"),
}


def case(series, firing):
    samples = [{"labels": f'{{alertname="CodedAls{name}"}}', "value": 1} for name in firing]
    query = 'count by (alertname) (ALERTS{alertstate="firing"})'
    return {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [{"expr": query, "eval_time": "30m", "exp_samples": samples}],
    }


def test_each_alert_fires_on_its_own_fault_alone(tmp_path, lacking):
    promtool = shutil.which("promtool") or lacking("promtool is not installed")
    assert set(re.findall(r"alert: CodedAls(\w+)", RULES.read_text())) == FAULTS.keys()
    cases = [case(HEALTHY | dict([fault]), [name]) for name, fault in FAULTS.items()]
    suite = {"rule_files": [str(RULES)], "tests": [case(HEALTHY, []), *cases]}
    (tmp_path / "suite.yml").write_text(json.dumps(suite))
    line = [promtool, "test", "rules", tmp_path / "suite.yml"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_name_documented_metrics():
    documented = (ROOT / "docs" / "reference.md").read_text()
    used = set(re.findall(r"coded_als_(\w+)", RULES.read_text()))
    assert len(used) == 7
    assert [name for name in used if not re.search(rf"`{name}[{{`]", documented)] == []
