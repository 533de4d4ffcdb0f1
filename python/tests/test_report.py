"""The report in headless Chromium, which is found on the PATH or in $CHROMIUM."""

import json
import os
import shutil

import feederscope as fs
import pandas as pd
import pytest
from conftest import UNMETERED, table_of
from playwright.sync_api import expect, sync_playwright

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
MARKUP = "</script><img src=x onerror=alert(1)><b id=injected>'\"&amp;<!--"


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "install Chromium first"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=QUIET)
        yield browser
        browser.close()


@pytest.fixture
def show(browser):
    """Opens a report. Whatever it then logs, throws, pops up or requests fails the test."""
    page, troubles = browser.new_page(viewport={"width": 1300, "height": 900}, offline=True), []
    page.set_default_timeout(60_000)
    page.on("console", lambda message: message.type in ("error", "warning") and troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))

    def show(path):
        own = (path.as_uri(), "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(own) or troubles.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    yield show
    page.close()
    assert troubles == []


def click_bus(page, name):
    x, y, _ = page.evaluate("name => page.points.map[page.indexOf.get(name)]", str(name))
    page.locator("#map").click(position={"x": x, "y": y})
    expect(page.locator("#bus-name")).to_have_text(f"Bus {name}")


def picture(page, name):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page.evaluate("id => document.getElementById(id).toDataURL()", name)


def test_the_slider_and_a_click_show_the_commands_own_figures(command, files, readings, show, tmp_path):
    rows = table_of(command("estimate", *files, "--window", 1, "--csv", "--report", tmp_path / "report.html"))
    page = show(tmp_path / "report.html")
    expect(page.locator("#trust .headline")).to_contain_text("Yes")
    expect(page.locator("#limits .headline")).to_have_text("No.")
    expect(page.locator("#next-meter .headline")).to_have_text(f"One at bus {UNMETERED}.")

    page.locator("#slider").fill("3")
    early = picture(page, "map"), picture(page, "profile")
    page.locator("#slider").fill("18")
    expect(page.locator("#time")).to_have_text("2026-10-24 18:00 +02:00")
    assert picture(page, "map") != early[0] and picture(page, "profile") != early[1]
    by_voltage = picture(page, "map")
    page.locator("#colour").select_option("uncertainty")
    assert picture(page, "map") != by_voltage

    click_bus(page, UNMETERED)
    row = rows[rows.bus == UNMETERED].iloc[18]
    voltage, power, _ = (text.split() for text in page.locator("#charts .row span").all_inner_texts())
    assert float(voltage[0]) == pytest.approx(row.v_pu, abs=1e-4)
    assert float(power[0]) == pytest.approx(row.p_kw, abs=0.6)
    assert float(power[2]) == pytest.approx(1.96 * row.p_sigma, rel=0.08)

    shown = page.evaluate(
        """() => { const column = page.feeder.buses[page.indexOf.get("20")].columns.find(one => one.quantity === "p");
                   return page.feeder.labels.map((_, frame) => column.reading(frame).value); }"""
    )
    assert shown == pytest.approx(readings.query("bus == 20 and quantity == 'p_kw'").value.tolist(), abs=0.1)


def test_exceeded_limits_are_counted_and_lead_to_their_place(net, readings, show, tmp_path):
    result = fs.estimate(net, readings, window=1, limits=(0.992, 1.1))
    result.to_html(tmp_path / "report.html")
    page, end = show(tmp_path / "report.html"), result.state[result.state.bus == 40]
    count = (end.v_pu < 0.992).sum()
    assert 0 < count < 72
    expect(page.locator("#limits")).to_contain_text(f"in {count} of 72 snapshots")
    page.locator("#slider").fill("0")
    click_bus(page, 10)
    page.locator("#limits button.link").first.click()
    expect(page.locator("#bus-name")).to_have_text("Bus 40")
    expect(page.locator("#slider")).to_have_value(str(end.v_pu.argmin()))


def test_a_wrong_grid_is_not_trusted(net, readings, show, tmp_path):
    net.line.loc[0, "length_km"] *= 3
    fs.estimate(net, readings, window=1).to_html(tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    expect(page.locator("#trust .headline")).to_contain_text("No")
    expect(page.locator("#records")).to_contain_text("voltage at bus 0")


def test_names_with_markup_stay_text(command, show, tmp_path):
    bus = "<b/id>&amp;</script>"
    (tmp_path / "<i>feeder.dss").write_text(
        "New Circuit.c basekv=11 bus1=head\n"
        f"New Line.l bus1=head bus2='{bus}' r1=1 x1=1 r0=1 x0=1 length=1\n"
        f"New Load.l bus1='{bus}' kv=11 kw=300 kvar=90\nSet VoltageBases=[11]\nCalcVoltageBases\n"
    )
    read = [("v_pu", 1, 0.001), ("p_kw", -100, 1), ("q_kvar", -30, 1)]
    table = pd.DataFrame(
        [("2026-01-01 00:00", "head", phase, *reading) for phase in "abc" for reading in read],
        columns=["time", "bus", "phase", "quantity", "value", "sigma"],
    )
    table.to_csv(tmp_path / "readings.csv", index=False)
    command(
        "estimate", "<i>feeder.dss", "readings.csv", "--report", "report.html", "--limits", "0.999,1.1", cwd=tmp_path
    )
    page = show(tmp_path / "report.html")
    click_bus(page, "head")
    click_bus(page, bus)
    page.locator("#find").fill("<b")
    expect(page.locator("h1")).to_have_text("<i>feeder.dss")
    expect(page.locator("#limits button.link").first).to_contain_text(bus)
    expect(page.locator("#next-meter")).to_contain_text(bus)
    assert page.locator("b[id], h1 i, img").count() == 0


def test_a_title_with_markup_stays_text(net, readings, show, tmp_path):
    net.name = MARKUP
    fs.estimate(net, readings).to_html(tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    expect(page.locator("h1")).to_have_text(MARKUP)
    assert page.locator("#injected, img").count() == 0


def test_a_long_run_is_thinned_and_keeps_its_worst_moment(net, readings, show, tmp_path):
    utc = readings.assign(time=readings.time.dt.tz_convert("UTC"))
    long = pd.concat([utc.assign(time=utc.time + pd.Timedelta(days=3 * k)) for k in range(90)], ignore_index=True)
    sag = pd.Timestamp("2027-02-01 07:00", tz="UTC")
    long.loc[(long.time == sag) & (long.quantity == "v_pu"), "value"] -= 0.15
    fs.estimate(net, long, window=1).to_html(tmp_path / "report.html")
    page = show(tmp_path / "report.html")
    expect(page.locator("#thinned")).to_contain_text("every 4 snapshots")
    expect(page.locator("#time")).to_have_text("2027-02-01 07:00 UTC")
    expect(page.locator("#limits")).to_contain_text("in 1 of 6480 snapshots")
    assert len(json.loads(page.locator("#data").text_content())["series"]["labels"]) == 1620
