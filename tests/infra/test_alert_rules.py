import json
import re
import subprocess
from pathlib import Path

from modewatch.connectors.c37118.counters import Counters
from modewatch.connectors.c37118.metrics import GatewayMetrics
from modewatch.connectors.status.metrics import Metrics
from modewatch.schemas.settings import Settings

RULES = Path(__file__).parents[2] / "infra/alerts.yml"


def test_every_metric_in_the_rules_exists():
    families = [*Metrics(Settings()).collect(), *GatewayMetrics(Counters()).collect()]
    offered = {family.name + "_total" * (family.type == "counter") for family in families}
    used = set(re.findall(r"modewatch_\w+", RULES.read_text()))
    assert used
    assert used <= offered


def test_promtool_accepts_the_rules_and_they_fire(require_tool, tmp_path):
    promtool = require_tool("promtool")
    subprocess.run([promtool, "check", "rules", RULES], check=True)
    series = {
        'modewatch_open_alarms{site="a",severity="critical"}': "0x3 1x6",
        'modewatch_fresh{site="a"}': "1x6 0x3",
    }
    firing = {"2m": [], "5m": ["OscillationAlarm"], "9m": ["OscillationAlarm", "MonitorStale"]}
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "promql_expr_test": [
            {
                "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                "eval_time": time,
                "exp_samples": [{"labels": f'{{alertname="{n}"}}', "value": 1} for n in names],
            }
            for time, names in firing.items()
        ],
    }
    (tmp_path / "case.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    subprocess.run([promtool, "test", "rules", tmp_path / "case.yml"], check=True)
