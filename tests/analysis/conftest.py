import shutil

import pytest
from selenium import webdriver

import simstudy
from tests.analysis.normal_mean import study


@pytest.fixture(scope="session")
def sweep(tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep") / "store"
    return simstudy.run(study, n=[3, 10], sigma=[1, 2], replicates=600, out=out, workers=1)


@pytest.fixture
def browser(needs):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    needs(chromium and driver, "chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    # Chromium's own sandbox cannot start as root, which is how containers run tests.
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "disable-gpu"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened
