"""The report and a sheet in Chromium. Not in the quick suite; run it by name: pytest tests/results/in_a_browser.py"""

import base64
import json
import os
import re
import shutil
import subprocess

import pytest
from made_up_results import campaign

PHONE, DESKTOP = 360, 1280
PAPERS = {"A4": (8.27, 11.69), "Letter": (8.5, 11)}  # inches
# Every number and date in the text whose characters lie on more than one line.
BROKEN_NUMBERS = """(() => {
  const broken = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    for (const match of texts.currentNode.data.matchAll(/\\d[\\d,.-]*\\d%?/g)) {
      const range = new Range();
      range.setStart(texts.currentNode, match.index);
      range.setEnd(texts.currentNode, match.index + match[0].length);
      if (new Set([...range.getClientRects()].map(box => Math.round(box.top))).size > 1) broken.push(match[0]);
    }
  }
  return broken;
})()"""


class Browser:
    """Speaks the DevTools protocol through pipes, which Chromium takes as its descriptors 3 and 4."""

    def __init__(self, profile):
        program = shutil.which("chromium") or shutil.which("google-chrome") or pytest.fail("install Chromium")
        flags = ["--headless", "--remote-debugging-pipe", f"--user-data-dir={profile}", "--disable-gpu"]
        flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--no-sandbox"] if os.geteuid() == 0 else []  # it does not start as root without
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", program, *flags]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._unread, self._session, self.events = b"", {}, []
        page = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **page, flatten=True)
        for domain in ("Page", "Network", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **parameters):
        message = {"id": 1, "method": method, "params": parameters} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while "id" not in (answer := self._next_message()):
            pass
        return answer["result"]

    def open(self, path, width):
        self.events.clear()
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False)
        self.call("Page.navigate", url=path.as_uri())
        while not any(event.get("method") == "Page.loadEventFired" for event in self.events):
            self._next_message()

    def value(self, expression):
        return self.call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def pdf(self, paper):
        width, height = PAPERS[paper]
        return base64.b64decode(self.call("Page.printToPDF", paperWidth=width, paperHeight=height)["data"])

    def close(self):
        self._process.terminate()
        self._process.communicate()

    def _next_message(self):
        while b"\0" not in self._unread:
            data = self._process.stdout.read1(2**20)
            assert data, "Chromium has ended"
            self._unread += data
        text, _, self._unread = self._unread.partition(b"\0")
        self.events.append(json.loads(text))
        return self.events[-1]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, result = tmp_path_factory.mktemp("campaign"), campaign()
    result.tables["points"][:] = result.tables["points"][20:]  # 80 stops on the first date fill two pages
    result.save(folder)
    return folder


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
@pytest.mark.parametrize("name", ["report.html", "sheets/01_2027-03-01.html"])
def test_a_page_fits_breaks_no_number_and_fetches_nothing(browser, folder, name, width):
    browser.open(folder / name, width)
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert not browser.value("[...document.querySelectorAll('.table')].some(box => box.scrollWidth > box.clientWidth)")
    assert browser.value(BROKEN_NUMBERS) == []
    events = [(event.get("method"), event.get("params")) for event in browser.events]
    addresses = [about["request"]["url"] for method, about in events if method == "Network.requestWillBeSent"]
    assert [address for address in addresses if not address.startswith("data:")] == [(folder / name).as_uri()]
    assert [about for method, about in events if method == "Log.entryAdded"] == []  # such as a script refused


@pytest.mark.parametrize("width", [PHONE, DESKTOP])
def test_the_slider_changes_the_date_and_the_map(browser, folder, width):
    browser.open(folder / "report.html", width)
    caption = "document.getElementById('caption').textContent"
    visible = "[...document.querySelectorAll('.frame')].map(frame => getComputedStyle(frame).visibility == 'visible')"
    assert browser.value(caption).startswith("2028-02-29: 84%") and browser.value(visible) == [False, False, True]
    browser.value("document.getElementById('date').focus(), true")
    browser.call("Input.dispatchKeyEvent", type="keyDown", key="Home", windowsVirtualKeyCode=36)
    assert browser.value(caption).startswith("2027-03-01") and browser.value(visible) == [True, False, False]


@pytest.mark.parametrize("paper", PAPERS)
def test_each_page_of_a_sheet_prints_on_one_of_paper(browser, folder, paper):
    browser.open(folder / "sheets/01_2027-03-01.html", DESKTOP)
    assert browser.value("document.querySelectorAll('section').length") == 2
    assert len(re.findall(rb"/Type\s*/Page\b", browser.pdf(paper))) == 2


def test_on_paper_the_report_has_maps_in_place_of_the_slider(browser, folder):
    browser.open(folder / "report.html", DESKTOP)
    browser.call("Emulation.setEmulatedMedia", media="print")
    heights = browser.value("['#date', '.printed'].map(s => document.querySelector(s).getBoundingClientRect().height)")
    browser.call("Emulation.setEmulatedMedia", media="")
    assert heights[0] == 0 and heights[1] > 100
