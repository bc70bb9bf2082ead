"""Headless Chromium on the status page, driven as a person would."""

import os
import shutil

from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from tests.support.tools import wait_for

HEIGHT = 844
_FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync no-proxy-server"
)


def chromium(folder, *more_flags):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = _FLAGS.split() + ["no-sandbox"] * (os.geteuid() == 0)
    flags += ["host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    for flag in (*flags, *more_flags, f"user-data-dir={folder}/browser"):
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Page:
    def __init__(self, driver, width, downloads):
        self.driver, self.width, self.run = driver, width, driver.execute_script
        self._downloads = downloads
        size = {"width": width, "height": HEIGHT, "deviceScaleFactor": 1, "mobile": width < 500}
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        where = {"behavior": "allow", "downloadPath": str(downloads)}
        driver.execute_cdp_cmd("Browser.setDownloadBehavior", where)

    def open(self, daemon, fragment=""):
        self.driver.get("about:blank")
        self.driver.get(f"{daemon.url}/#{fragment}")
        wait_for(lambda: self.run("return document.querySelector('main:not([hidden])')"))

    def each(self, selector, expression):
        script = f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
        return self.run(script, selector)

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    @property
    def names(self):
        return self.texts("#meters .name > a")

    def wait_for_text(self, selector, *words):
        """Wait until all these words are in what is visible of the selected elements."""

        def text():
            return "\n".join(self.each(selector, "e.checkVisibility() ? e.innerText : ''"))

        wait_for(lambda: all(each in text() for each in words))

    def visible(self, selector, text=""):
        def first():
            found = self.driver.find_elements(By.CSS_SELECTOR, selector)
            return next((e for e in found if e.is_displayed() and text in e.text), None)

        return wait_for(first)

    def click(self, selector, text=""):
        found = self.visible(selector, text)
        self.run("arguments[0].scrollIntoView({block: 'center'})", found)
        found.click()

    def is_on_screen(self, found):
        box = self.run("return arguments[0].getBoundingClientRect()", found)
        return 0 <= box["top"] < box["bottom"] <= HEIGHT + 1 and box["right"] <= self.width

    @property
    def fits(self):
        return self.run("return document.documentElement.scrollWidth") <= self.width

    def press(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    @property
    def focused(self):
        """Return what a screen reader would call the element that has the focus."""
        return self.run("const e = document.activeElement; return e.ariaLabel ?? e.textContent")

    def tab_to(self, start):
        for _ in range(400):
            self.press(Keys.TAB)
            if self.run("return document.activeElement !== document.body") and (
                self.focused.startswith(start)
            ):
                return
        raise AssertionError(f"the Tab key never reaches {start}")

    def wait_for_refresh(self):
        count = "return performance.getEntriesByName(location.origin + '/api/status').length"
        before = self.run(count)
        wait_for(lambda: self.run(count) > before + 1)

    def download(self):
        """Wait for the file that a link is saving, and return its name and its text."""
        (path,) = wait_for(lambda: list(self._downloads.glob("*.csv")))
        text = wait_for(lambda: path.read_text("utf-8-sig"))
        path.unlink()
        return path.name, text

    @property
    def errors(self):
        return [each["message"] for each in self.driver.get_log("browser")]
