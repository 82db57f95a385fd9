"""The report's downloads and print in Firefox, over WebDriver BiDi, which needs no driver."""

import base64
import json
import shutil
import subprocess
import time
from contextlib import closing

import pandas as pd
import pytest
from matplotlib.image import imread
from websocket import create_connection

import simstudy

pytestmark = pytest.mark.long


def soon(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.fixture
def firefox(needs, tmp_path):
    """A function that sends one command to its tab. Downloads go to `tmp_path`."""
    needs(program := shutil.which("firefox-esr"), "firefox-esr")
    (profile := tmp_path / "profile").mkdir()
    preferences = {
        "browser.download.folderList": 2,
        "browser.download.dir": str(tmp_path),
        "browser.download.alwaysOpenPanel": False,
        "pdfjs.disabled": True,
        "network.dns.disabled": True,  # so that it asks nothing of the network
    }
    lines = [f"user_pref({json.dumps(x)}, {json.dumps(y)});\n" for x, y in preferences.items()]
    (profile / "user.js").write_text("".join(lines))
    command = [
        program,
        "--headless",
        "--no-remote",
        "--remote-debugging-port=0",
        "--profile",
        profile,
    ]
    with subprocess.Popen(command, env={"HOME": str(tmp_path), "PATH": "/usr/bin:/bin"}) as process:
        try:
            server = profile / "WebDriverBiDiServer.json"
            soon(lambda: server.exists() and server.read_text().rstrip().endswith("}"))
            address = "ws://{ws_host}:{ws_port}/session".format(**json.loads(server.read_text()))
            with closing(create_connection(address, 60, suppress_origin=True)) as socket:

                def send(method, **params):
                    socket.send(json.dumps({"id": 1, "method": method, "params": params}))
                    answer = json.loads(socket.recv())
                    assert answer["type"] == "success", answer
                    return answer["result"]

                send("session.new", capabilities={})
                yield send
        finally:
            process.terminate()


def test_downloads_and_print(sweep, firefox, tmp_path, needs):
    needs(shutil.which("pdftotext"), "pdftotext")
    tab = firefox("browsingContext.getTree")["contexts"][0]["context"]
    page = simstudy.report(sweep, tmp_path / "report.html")
    firefox("browsingContext.navigate", context=tab, url=page.as_uri(), wait="complete")

    def evaluate(code):
        keys = {"target": {"context": tab}, "awaitPromise": True, "userActivation": True}
        return firefox("script.evaluate", expression=code, **keys)["result"].get("value")

    for kind, name in {"csv": "mean", "tex": "mean", "png": "mean-1", "pdf": "mean-1"}.items():
        evaluate(f"""document.querySelector("[data-file='{name}'] [data-as={kind}]").click()""")
        soon(lambda file=tmp_path / f"{name}.{kind}": file.exists() and file.stat().st_size)
    widths = sweep.summary().query("target == 'mean' and measure == 'width'")["estimate"]
    assert pd.read_csv(tmp_path / "mean.csv")["width"].tolist() == pytest.approx(widths.tolist())
    assert r"\caption{Results for mean." in (tmp_path / "mean.tex").read_text()
    assert imread(tmp_path / "mean-1.png")[..., :3].std() > 0.02
    assert (tmp_path / "mean-1.pdf").read_bytes().startswith(b"%PDF")

    printed = firefox("browsingContext.print", context=tab, page={"width": 21, "height": 29.7})
    (tmp_path / "page.pdf").write_bytes(base64.b64decode(printed["data"]))
    subprocess.run(["pdftotext", "-raw", "page.pdf"], cwd=tmp_path, check=True)
    text = "".join((tmp_path / "page.txt").read_text().replace("▼", "").split())
    every = (
        "[...document.querySelectorAll('#results tbody tr')].map(x => x.textContent).join('\\n')"
    )
    rows = evaluate(every).splitlines()
    assert len(rows) > 50
    assert [row for row in rows if "".join(row.split()) not in text] == []
