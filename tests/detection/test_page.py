"""The report as a web page. The slow tests open it in Firefox."""

import dataclasses
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import cppjax

HOSTILE = '</td><script>document.title="hit"</script><img src=x onerror="document.title=1">{{7*7}} $x$ ' + "w" * 80
STEPS = {"b 10": 100, "b 9": -40, HOSTILE: 20, "東京": -10, "quiet": 0}
DAYS = pd.date_range("2024-01-01", periods=120, name="day")
FETCHED = Path(".venv-browser").resolve()  # by make validate


@pytest.fixture(scope="module")
def detection():
    noise = np.random.default_rng(0).normal(size=(len(STEPS), 120))
    table = {
        name: 100 + noise[k] + step * (np.arange(120) >= 90 - 20 * k) for k, (name, step) in enumerate(STEPS.items())
    }
    return cppjax.detect(pd.DataFrame(table, DAYS))


def rows_of(html):
    return [[cell.text for cell in row("td")] for row in BeautifulSoup(html, "html.parser").select("#changes tbody tr")]


def test_a_page_and_a_notebook_show_one_table(detection, tmp_path):
    html = detection.to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text("utf-8") == html
    assert rows_of(html) == rows_of(detection._repr_html_())
    assert [row[:4] for row in rows_of(html)[:2]] == [
        ["b 10", "2024-03-31", "+100%", "level up"],
        ["b 9", "2024-03-11", "-40%", "level down"],
    ]
    page = BeautifulSoup(html, "html.parser")
    assert [page.select_one(link["href"]).h3.text.split(": ")[0] for link in page.select("#changes a")] == [*STEPS][:4]
    assert "Read: 120 rows" in page.text
    assert "1 series with no change: quiet." in page.text
    assert not BeautifulSoup(detection._repr_html_(), "html.parser").select("script, img, style")


def test_a_series_whose_change_is_filtered_out_is_not_said_to_have_none():
    x = np.random.default_rng(0).normal(size=(5, 120))
    x[0, 60:] += 9
    detection = cppjax.detect(x, direction="down")
    for shown in (str(detection), detection.to_html(), detection._repr_html_()):
        assert "0: changes were found, but none passes the filters" in shown
        assert "4 series with no change" in shown


def test_the_command_writes_a_page_with_events_and_failures(command, tmp_path):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 6)) + 9 * (np.arange(120) >= 70)[:, None], DAYS)
    table.add_prefix("s").to_csv(tmp_path / "in.csv")
    (tmp_path / "empty.csv").write_text("")
    files = tmp_path / "in.csv", tmp_path / "empty.csv"
    assert command("detect", *files, "--panel", "--output", tmp_path / "report.html")[0] == 1
    page = BeautifulSoup((tmp_path / "report.html").read_text("utf-8"), "html.parser")
    assert page.select_one("#events td").text == "2024-03-11"
    assert len(page("figure")) == 6
    assert page.find(string=re.compile("Moved at 2024-03-11")).count("in.csv:s") == 6
    assert "empty.csv: not analysed" in page.text


def test_a_figure_says_that_it_leaves_channels_out():
    x = np.random.default_rng(0).normal(size=(60, 10)) + 9 * (np.arange(60) >= 30)[:, None]
    detection = cppjax.detect(x, multivariate=True, changes=1)
    assert detection.plot().axes[0].get_ylabel() == "8 of the 10 channels"
    assert "The figure has 8 of the 10 channels." in detection.to_html()


def points_of(path):
    """The points of each stroke of an SVG path of relative moves."""
    strokes = [stroke.replace("l", " ").replace("-", " -").split() for stroke in path["d"].split("M")[1:]]
    return np.concatenate([np.reshape(stroke, (-1, 2)).astype(int).cumsum(0) for stroke in strokes])


def test_a_long_series_keeps_its_extremes_and_its_axis_is_true():
    x = np.random.default_rng(0).normal(size=5000) + 10 * (np.arange(5000) >= 1250)
    x[4000], x[100:200] = 40, np.nan
    figure = BeautifulSoup(cppjax.detect(x).to_html(), "html.parser").figure
    ticks = [(2.4 * float(span["style"][4:-1]), float(span.text)) for span in figure.select(".height")]
    value_at = np.poly1d(np.polyfit(*zip(*ticks, strict=True), 1))
    across, down = points_of(figure.select_one(".values")).T
    assert len(across) <= 960
    assert (across[down.argmin()] / 960, value_at(down.min())) == pytest.approx((0.8, 40), rel=0.01)
    level = points_of(figure.select_one(".level"))
    assert value_at(level[[0, -1], 1]) == pytest.approx([0, 10], abs=0.3)
    assert figure.select_one(".change")["d"].startswith("M240 ")


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    options, driver, environment = webdriver.FirefoxOptions(), shutil.which("geckodriver"), dict(os.environ)
    options.add_argument("-headless")
    options.enable_bidi = True
    if not driver:
        driver, options.binary_location = str(FETCHED / "bin/geckodriver"), str(FETCHED / "bin/FirefoxApp/firefox")
        environment["LD_LIBRARY_PATH"] = str(FETCHED / "lib")
    with webdriver.Firefox(options, webdriver.FirefoxService(driver, env=environment)) as opened:
        yield opened


def show(browser, detection, path, width):
    detection.to_html(path)
    size = {"width": width, "height": 800}
    browser.browsing_context.set_viewport(context=browser.current_window_handle, viewport=size)
    browser.get(path.as_uri())


def column(browser, k):
    cells = "[...document.querySelectorAll('#changes tbody tr')].map(row => row.cells[arguments[0]].textContent)"
    return browser.execute_script(f"return {cells}", k)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 360])
def test_a_browser_sorts_the_table_and_keeps_text_as_text(browser, detection, tmp_path, width):
    show(browser, detection, tmp_path / "report.html", width)
    assert browser.title == "4 changes in 4 of 5 series"
    assert column(browser, 0) == [*STEPS][:4]
    assert browser.execute_script("return [document.images.length, performance.getEntriesByType('resource')]") == [
        0,
        [],
    ]
    buttons = browser.find_elements("css selector", "#changes button")
    for expected in (["-40%", "-10%", "+20%", "+100%"], ["+100%", "+20%", "-10%", "-40%"]):
        buttons[2].click()
        assert [float(cell[:-1]) for cell in column(browser, 2)] == pytest.approx(
            [float(cell[:-1]) for cell in expected], abs=1
        )
    buttons[1].click()
    assert column(browser, 1) == ["2024-01-31", "2024-02-20", "2024-03-11", "2024-03-31"]
    buttons[0].click()
    assert column(browser, 0)[1:3] == ["b 9", "b 10"]
    browser.find_element("link text", "東京").click()
    box = browser.execute_script("return document.querySelector(':target svg').getBoundingClientRect()")
    assert 0 <= box["top"] < box["bottom"] <= 800
    assert 0.6 * width < box["width"] < box["right"] <= width
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.slow
def test_a_thousand_long_series_fit_in_twenty_megabytes(browser, tmp_path):
    rng = np.random.default_rng(0)
    found = cppjax.detect(
        np.cumsum(rng.normal(size=2000)) / 9 + rng.uniform(-9, 9, 2000) + 40 * (np.arange(2000) > 900)
    )
    # The worst case: both the values and the level jump about at every step.
    findings = [dataclasses.replace(found[0], name=f"s{k}", _level=rng.uniform(0, 40, 2000)) for k in range(1000)]
    show(browser, dataclasses.replace(found, series=tuple(findings)), tmp_path / "report.html", 1280)
    assert (tmp_path / "report.html").stat().st_size < 20e6
    assert browser.execute_script("return document.querySelectorAll('figure').length") == 1000
