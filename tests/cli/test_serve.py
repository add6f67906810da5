"""`python -m pbco_dist.serve`, on loopback."""

import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import run

from pbco_dist import open_learner

HOSTILE, TOKEN = "<b>{x}$", "0123456789abcdef"
JSON = "-H", "Content-Type: application/json"


@contextlib.contextmanager
def served(file, **variables):
    command = [sys.executable, "-m", "pbco_dist.serve", file, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables) as server:
        try:
            yield re.search(r"(http://127\.0\.0\.1:\d+)/", server.stdout.readline())[1]
        finally:
            server.terminate()
    assert server.returncode == 0


def curl(url, *flags, body=None):
    command = [
        "curl",
        "-s",
        "-m",
        "120",
        "--noproxy",
        "*",
        "-w",
        "\n%{http_code}",
        url,
        *flags,
        *["--data-binary", "@-"] * bool(body),
    ]
    text, _, code = subprocess.run(command, input=body, capture_output=True, text=True).stdout.rpartition("\n")
    return int(code), text


def post(url, **body):
    code, text = curl(url, *JSON, body=json.dumps(body))
    return code, json.loads(text)


def made(folder):
    knobs = {"timeout": (50, 2000), "codec": {"choices": ["fast", HOSTILE]}}
    options = {"default": {"timeout": 500, "codec": "fast"}, "limits": {HOSTILE: 2}, "rules": ["timeout > 60"]}
    open_learner(folder / "tuner.db", actions=knobs, **options).close()
    return folder / "tuner.db"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with served(made(tmp_path_factory.mktemp("served"))) as address:
        yield address


def test_curl_alone_drives_it_with_a_token_and_sigterm_loses_nothing(tmp_path):
    with served(file := made(tmp_path), PBCO_DIST_TOKEN=TOKEN) as url:
        assert curl(f"{url}/health") == (200, '{"ok": true}')
        assert curl(f"{url}/status")[0] == curl(f"{url}/act", "-X", "POST", "-H", "Authorization: Bearer no")[0] == 401
        flags = *JSON, "-H", f"Authorization: Bearer {TOKEN}"
        ids = [json.loads(curl(f"{url}/act", *flags, body='{"context": {"size": 3}}')[1])["id"] for _ in range(3)]
        told = json.dumps({"id": ids[0], "loss": 4, "outcomes": {HOSTILE: 1}})
        assert [curl(f"{url}/observe", *flags, body=told)[0] for _ in range(2)] == [200, 409]
        assert curl(f"{url}/fail", *flags, body=json.dumps({"id": ids[1]}))[0] == 200
        assert json.loads(curl(f"{url}/predict", *flags, body="{}")[1]) == {"action": {"timeout": 500, "codec": "fast"}}
        status = json.loads(curl(f"{url}/status", "-u", f"any:{TOKEN}")[1])
        assert (status["rounds"], status["failures"], status["gain_low"]) == (2, 1, None)
        metrics = curl(f"{url}/metrics", *flags)[1]
        assert 'pbco_requests_answered_total{route="act"} 3' in metrics and "pbco_failures 1" in metrics
    with open_learner(file) as learner:
        learner.discard(ids[2])
        assert learner.history()["id"].to_pylist() == ids[:2]


def test_the_pages_keep_text_as_text_and_need_no_other_site(url):
    code, page = curl(url)
    assert code == 200 and "&lt;b&gt;{x}$" in page and "<b>" not in page and "data:image/png" in page
    links = re.findall(r'(?:src|href)="([^"]+)"', curl(f"{url}/docs")[1])
    assert links and all(link.startswith("/") and curl(url + link, "-o", os.devnull)[0] == 200 for link in links)


@pytest.mark.parametrize(
    ("route", "flags", "body", "code", "cause"),
    [
        ("act", (*JSON, "-H", "Origin: http://other.invalid"), "{}", 403, "another origin"),
        ("act", (*JSON, "-H", "Origin: null"), "{}", 403, "another origin"),
        ("status", ("-H", "Sec-Fetch-Site: cross-site"), None, 403, "another origin"),
        ("status", ("-H", "Host: other.invalid"), None, 403, "Host header"),
        ("act", (), "{}", 415, "Content-Type"),
        ("act", JSON, "{", 422, "JSON"),
        ("act", JSON, '{"contxt": {}}', 422, "contxt"),
        ("act", JSON, '{"context": {"size": 1e999}}', 422, "size"),
        ("act", JSON, '{"context": ' + '{"a":' * 50 + "1" + "}" * 51, 422, "levels deep"),
        ("act", JSON, '{"action_range": {"\\ud800": 1}}', 422, "Invalid JSON"),
        ("act", JSON, '{"action_range": {"timeout": [50, 55]}}', 422, "keeps the rule"),
        pytest.param("act", (*JSON, "-H", "Transfer-Encoding: chunked"), " " * 1_100_000, 413, "1,048,576", id="large"),
        ("observe", JSON, '{"id": "a", "loss": NaN}', 422, "finite"),
        ("observe", JSON, '{"id": "a", "loss": 1}', 422, "is missing"),
        ("fail", JSON, '{"id": "a"}', 409, "not this learner's"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(url, route, flags, body, code, cause):
    found, text = curl(f"{url}/{route}", *flags, body=body)
    assert found == code and cause in json.loads(text)["error"]


def test_it_does_not_start_on_another_address_without_a_token_or_on_a_missing_file(tmp_path):
    assert "needs a token" in run(tmp_path / "tuner.db", "--host", "0.0.0.0", module="serve", code=2)
    assert "holds no learner" in run(tmp_path / "tuner.db", "--port", 0, module="serve", code=2)


def test_the_docs_commands_work(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "service.md").read_text()
    (commands,) = (own for own in re.findall(r"^```sh\n(.*?)^```", page, re.DOTALL | re.MULTILINE) if "curl" in own)
    open_learner(tmp_path / "tuner.db", actions={"timeout": (50, 2000)}).close()
    with served(tmp_path / "tuner.db") as url:
        printed = subprocess.check_output(["bash", "-ec", commands.replace("http://127.0.0.1:8000", url)], text=True)
    assert '"rounds": 1,' in printed and "error" not in printed


@pytest.mark.slow
def test_requests_drawn_from_the_schema_find_no_server_error(tmp_path):
    with served(made(tmp_path)) as url:
        flags = "--checks", "not_a_server_error", "--max-examples", "60", "--seed", "0", "--phases", "coverage,fuzzing"
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{url}/openapi.json", *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Tested: 8" in done.stdout, done.stdout
        assert curl(url)[0] == curl(f"{url}/status")[0] == 200
