"""The status page in Chromium, against the real daemon, on a telephone and on a desk."""

import csv
import io
import re
import signal
import time

import pytest
from selenium.webdriver import Keys

from tests.support import history
from tests.support.admin import with_admin
from tests.support.browser import Page, chromium
from tests.support.heat_meter import HEAT, HEAT_TEMPLATE, heat
from tests.support.history import DAY, HOUR
from tests.support.lorawan import chirpstack
from tests.support.messages import data, template
from tests.support.posting import Sender, start_http
from tests.support.tools import cli, free_port, wait_for

pytestmark = pytest.mark.needs("chromium", "chromedriver")
slow = pytest.mark.slow
at_both_widths = pytest.mark.parametrize("page", [390, 1280], indirect=True)

HOSTILE = '<img src=x onerror="document.title=1">'
FLATS = 120
SPARE_TAGS = {f"x{n}": "1" for n in range(25)}


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as made:
        yield made


@pytest.fixture
def page(driver, request, tmp_path):
    driver.get_log("browser")
    yield Page(driver, getattr(request, "param", 1280), tmp_path)
    driver.get("about:blank")


@pytest.fixture
def site(start, collector, tcp):
    """Flat-7 overheats, flat-9 is quiet, and four more meters each have a trouble of their own."""
    meters = [
        {"match": f"127.0.1.{n}", "name": f"flat-{n}", "tags": {"building": "AB"[n % 2]}}
        for n in range(1, FLATS + 1)
    ]
    meters[8]["quiet_after"] = "1ms"
    meters += [
        {"match": "fd00::17", "name": "Küche"},
        {"match": "127.0.1.201", "name": "laundry"},
        {"match": "127.0.1.202", "name": "boiler"},
        {"match": "127.0.1.203", "name": HOSTILE, "tags": {"tenant": HOSTILE} | SPARE_TAGS},
    ]
    elements = [HEAT["elements"][0], HEAT["elements"][1] | {"failure": 255}, HEAT["elements"][2]]
    daemon = with_admin(
        start,
        collector,
        {"url": tcp(listening=False), "reconnect": "10m"},
        profiles={"heat": HEAT | {"elements": elements}},
        meters=[each | {"profile": "heat"} for each in meters],
    )
    for n in range(1, FLATS + 1):
        flow = {7: 95, 8: 255}.get(n, 60)
        daemon.send(HEAT_TEMPLATE, heat(1, n, flow), heat(2, n + 1, flow), meter=n)
        daemon.wait_received(3 * n)
    daemon.send(b"x", b"x", b"x", meter=201)
    daemon.send(heat(1, 1), meter=202)
    daemon.send(template([(0, 82, len(HOSTILE))]), data(1, HOSTILE.encode()), meter=203)
    daemon.wait_received(3 * FLATS + 6)
    return daemon


@pytest.fixture
def past(start, collector):
    """Flat-1 has used 1 kWh an hour for 60 days. It was silent for a week, and then swapped."""
    now = int(time.time() * 1000)
    swap = now - 20 * DAY
    config = history.site(1, total="used")
    date = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(swap // 1000))
    config["meters"].append(config["meters"][0] | {"match": "127.0.1.2", "since": date})
    config["meters"][0]["until"] = date

    def messages():
        yield from ((now - 61 * DAY, number, history.TEMPLATE) for number in (1, 2))
        for turn, date in enumerate(range(now - 60 * DAY + HOUR // 2, now, HOUR)):
            if not now - 29 * DAY < date < now - 22 * DAY:
                yield date, 1 + (date > swap), history.heat((turn + 1) % 256, 10 * turn)

    return history.fill(with_admin(start, collector, wait=False, **config), messages()).start()


def test_trouble_comes_first_and_text_stays_text(site, page):
    page.open(site)
    assert page.names[:6] == ["flat-7", "laundry", "boiler", "flat-9", "Küche", HOSTILE]
    page.wait_for_text("#outputs tr:first-child", "Connection refused", "Tries again in 10 min")
    assert page.driver.title == "degraded · tinyipfix-mediator"
    page.wait_for_text("#meters", "alarm: overheat", "3 kWh", f"tenant={HOSTILE}")
    page.click("#meters .name > a", HOSTILE)
    wait_for(lambda: page.texts("#meter strong") == [HOSTILE])
    assert page.driver.title == f"degraded · {HOSTILE} · tinyipfix-mediator"
    assert page.texts("img") == page.errors == []


@slow
@at_both_widths
def test_a_view_and_the_place_in_it_survive_a_reload_and_a_visit_to_a_meter(site, page):
    page.open(site)
    page.visible("#search").send_keys("flat")
    page.click("[data-sort=name] button")
    wait_for(lambda: page.names[:3] == ["flat-1", "flat-2", "flat-3"])
    page.click("[data-turn='1']")
    wait_for(lambda: page.names[0] == "flat-51")
    assert page.driver.current_url.endswith("/#order=asc&page=2&q=flat&sort=name")
    link = "#meters [data-key='127.0.1.80'] a"
    page.click(link)
    page.wait_for_text("#meter h2", "flat-80")
    page.driver.refresh()
    page.click("#back")
    wait_for(lambda: page.names[:1] == ["flat-51"] and page.is_on_screen(page.visible(link)))
    assert page.focused == "flat-80"
    place = page.each(link, "e.getBoundingClientRect().top")
    page.driver.refresh()
    page.wait_for_refresh()
    assert page.each(link, "e.getBoundingClientRect().top") == place
    page.click(link)
    page.wait_for_text("#meter h2", "flat-80")
    page.driver.back()
    wait_for(lambda: page.is_on_screen(page.visible(link)))
    assert page.each("#search", "e.value") == ["flat"] and page.errors == []


@slow
@at_both_widths
def test_paging_is_at_hand_and_ends_at_the_last_page(site, page):
    page.open(site)
    assert page.fits
    for selector in ("#problems li", "#totals", "#outputs tr"):
        assert page.is_on_screen(page.visible(selector))
    page.run("scrollTo(0, 1e6)")
    assert page.is_on_screen(page.visible(".below [data-turn='1']"))
    page.run("for (const _ of 'four') document.querySelector('.below [data-turn=\"1\"]').click()")
    page.wait_for_text(".range", "101\u2013124 of 124")
    assert page.is_on_screen(page.visible("#meters tr"))
    page.open(site, "page=99")
    page.wait_for_text(".range", "101\u2013124 of 124")


@slow
@at_both_widths
def test_focus_selection_and_scroll_survive_a_refresh_that_moves_their_row(site, page):
    page.open(site)
    page.tab_to("flat-10")
    page.run("getSelection().selectAllChildren(document.activeElement.closest('tr').lastChild)")
    selected = page.run("return getSelection().toString()")
    assert "11 kWh" in selected
    page.wait_for_refresh()
    place = page.run("return scrollY")
    site.send(heat(3, 77), meter=10)
    site.send(heat(3, 78), meter=11)
    page.wait_for_text("#meters", "78 kWh")
    assert page.run("return [getSelection().toString(), scrollY]") == [selected, place]
    page.run("getSelection().collapseToStart()")
    site.send(heat(4, 79, flow=99), meter=10)
    wait_for(lambda: page.names[:2] == ["flat-7", "flat-10"])
    assert page.focused == "flat-10"


@slow
@at_both_widths
def test_totals_tags_and_alarms_filter_the_list_and_it_can_be_saved(site, page):
    page.open(site)
    for total, found in (
        ("Quiet", ["flat-9"]),
        ("Never heard", ["Küche"]),
        ("No template", ["boiler"]),
        ("All dropped", ["laundry"]),
        ("Alarms", ["flat-7"]),
    ):
        page.click("#totals a", total)
        wait_for(lambda found=found: page.names == found)
    page.click("#filters a")
    page.click("#meters .tags a", "building=A")
    page.wait_for_text(".range", "of 60")
    page.visible("#search").send_keys("flat-11")
    wait_for(lambda: page.names == [f"flat-{n}" for n in range(110, 120, 2)])
    page.click("#save")
    name, text = page.download()
    rows = list(csv.DictReader(io.StringIO(text)))
    assert (name, [row["meter"] for row in rows]) == ("meters.csv", page.names)
    assert (rows[0]["building"], rows[0]["used (kWh)"]) == ("A", "111")
    for typed in ("FD00:0:0::0017", "kuche"):
        page.open(site)
        page.visible("#search").send_keys(typed)
        wait_for(lambda: page.names == ["Küche"])
    assert page.fits and page.errors == []


@slow
@at_both_widths
def test_a_meters_page_says_what_is_wrong_and_what_to_try(site, page):
    for key, words in {
        "127.0.1.9": ("quiet", "has now been silent", "battery"),
        "127.0.1.202": ("waiting for template", "1 message held", "Restart the meter"),
        "fd00::17": ("never heard", "tcpdump -ni any host fd00::17"),
        "127.0.1.201": ("messages dropped", "heard ", "(short_message) 3 times", "too few"),
        "127.0.1.8": ("flow has no value 2 times", "it sent 255", "history: {keep: 400d}"),
    }.items():
        page.open(site, f"meter={key}")
        page.wait_for_text("#meter", *words)
        assert page.fits and page.is_on_screen(page.visible("#meter section h2"))
    page.wait_for_text("#details", "32473/2[1]", "unsigned8")
    values = list(map(float, page.texts("[data-key=energy] .plot .value")))
    assert values[0] <= 8 < 9 <= values[-1] and page.errors == []
    page.open(site, "meter=nobody")
    page.wait_for_text("#meter", "no such meter")


@slow
def test_a_suspended_daemon_shows_as_out_of_date_until_it_goes_on(site, page):
    page.open(site)
    site.process.send_signal(signal.SIGSTOP)
    try:
        page.wait_for_text("#stale", "does not answer", " s old")
        assert page.driver.title.startswith("out of date") and page.texts("#health") == [
            "out of date"
        ]
        said = page.texts("#stale")
        wait_for(lambda: page.texts("#stale") != said)
    finally:
        site.process.send_signal(signal.SIGCONT)
    page.wait_for_text("#health", "degraded")
    site.send(heat(3, 4711), meter=1)
    page.wait_for_text("#meters", "4711 kWh")
    assert page.each("#stale", "e.hidden") == [True]
    page.click("#pause")
    page.wait_for_text("#stale", "Paused")
    asked = "return performance.getEntriesByType('resource').length"
    page.wait_for_text("#stale", " s old")
    before = page.run(asked)
    wait_for(lambda: int(re.search(r"(\d+) s old", page.texts("#stale")[0])[1]) > 7)
    assert page.run(asked) <= before + 3  # Those were under way.


@slow
@at_both_widths
def test_the_history_shows_use_gaps_and_swaps_and_gives_its_rows(past, page):
    bars, flow = "[data-key^='use used']", "[data-key^='curve flow']"
    page.open(past, "meter=127.0.1.2")
    page.wait_for_text(bars, "use per day", "kWh in this range")
    assert len(page.texts(f"{bars} rect")) in (7, 8) and page.texts("line.swap") == []
    page.click("#ranges a", "Day")
    page.wait_for_text(bars, "use per hour")
    page.click("#ranges a", "Year")
    page.wait_for_text(
        "#plots", "127.0.1.1 gave way to 127.0.1.2", "1 gap.", "1438 kWh in this range"
    )
    counts = [len(page.texts(each)) for each in (f"{flow} polyline", "rect.hollow", "line.swap")]
    assert counts == [2, 1, 4] and page.fits
    drawn = len(page.texts(f"{bars} rect"))
    page.click("#plots a", "these rows")
    name, text = page.download()
    used = [row for row in csv.DictReader(io.StringIO(text)) if "used: use" in row["reading"]]
    assert (len(used), sum(float(row["value"]) for row in used)) == (drawn, 1438)
    assert name.startswith("flat-1 20")
    page.click("#plots a", "every record")
    place = page.run("return scrollY")
    assert page.download()[1].count(",flow,") == (60 - 7) * 24
    page.driver.refresh()
    wait_for(lambda: page.texts("#plots figure") and page.run("return scrollY") == place > 0)
    page.click("#ranges a", "Earlier")
    page.wait_for_text("#plots", "no readings of this place in this range")
    assert page.errors == []
    page.open(past, "meter=127.0.1.2&from=25d")
    page.wait_for_text(bars, "as this range starts in a gap")
    page.open(past, "meter=127.0.1.2&from=soon")
    page.wait_for_text("#plots", "'soon' is not a time")


@slow
@at_both_widths
def test_the_list_can_be_worked_by_keyboard_alone(site, page):
    page.open(site)
    page.tab_to("Ok")
    page.press(Keys.ENTER)
    page.wait_for_text(".range", "of 120")
    page.tab_to("Search meters")
    page.press("flat")
    page.wait_for_text(".range", "of 119")
    page.visible("select[aria-label=building]")
    page.tab_to("building")
    page.press(Keys.DOWN)
    page.wait_for_text(".range", "of 60")
    assert page.focused == "building"
    page.tab_to("Meter")
    page.press(Keys.SPACE)
    wait_for(lambda: page.each("[data-sort=name]", "e.ariaSort") == ["ascending"])
    page.tab_to("Next")
    page.press(Keys.ENTER)
    wait_for(lambda: page.names[0] == "flat-102")
    assert page.focused == "Next"
    page.tab_to("flat-104")
    page.press(Keys.ENTER)
    page.wait_for_text("#meter h2", "flat-104")
    page.tab_to("← Meters")
    page.press(Keys.ENTER)
    wait_for(lambda: page.focused == "flat-104")


@slow
@at_both_widths
def test_the_history_can_be_read_by_keyboard_alone(past, page):
    page.open(past, "meter=127.0.1.2")
    page.tab_to("Month")
    page.press(Keys.ENTER)
    page.wait_for_text("#plots", "Swapped")
    assert page.focused == "Month"
    page.tab_to("Show")
    page.press(Keys.ENTER)
    wait_for(lambda: "&to=20" in page.driver.current_url and not page.texts(".loading"))
    page.wait_for_refresh()
    page.tab_to("used: use per day")
    page.press(Keys.END, Keys.LEFT, Keys.LEFT)
    assert re.fullmatch(r"20\d\d-\d\d-\d\d: 24 kWh", page.texts(".readout")[0])
    page.tab_to("Save these rows")
    page.press(Keys.ENTER)
    assert "used: use per day,24" in page.download()[1]


@slow
@at_both_widths
def test_an_output_shows_its_next_batch_its_octets_and_a_resend(past, page, serve):
    """The second output's server takes a resend's first request, and then no more."""
    answers = iter([204])
    past.config["outputs"] += [
        {"name": "hourly", "url": serve().url, "format": "json", "batch": "1h"},
        {"name": "slow", "url": serve(lambda _: next(answers, 503)).url, "format": "json"},
    ]
    past.reload()
    cli("resend", "-c", past.path, "--output", "slow", "--no-wait")
    past.send(history.heat(9, 99_999), meter=2)
    page.open(past)
    page.wait_for_text("#outputs [data-key=hourly]", "gathering a batch", "Next batch in ")
    page.wait_for_text("#outputs [data-key=slow]", "Resend: ", "% done", "kB")
    assert page.texts("#outputs progress") and page.fits
    page.click("#totals a", "Retired")
    page.wait_for_text("#meters", "127.0.1.1", "retired from flat-1")


@slow
def test_a_lorawan_meter_shows_its_signal_and_a_failing_poll_its_cause(start, collector, page):
    url = f"http://127.0.0.1:{free_port()}"
    daemon = start_http(start, collector, listener={"protocol": "chirpstack"}, admin={"url": url})
    daemon.url, polled = url, f"http://127.0.0.1:{free_port()}/senml"
    daemon.config["listeners"].append({"url": polled, "protocol": "senml", "poll": "1s"})
    daemon.reload()
    assert Sender(daemon.port).post(chirpstack(1, {"temperature": 23.1})).status == 204
    page.open(daemon)
    page.wait_for_text("#sources", polled, "refused", "It has never answered")
    page.click("#meters a", "shed")
    page.wait_for_text("#details", "-97 dBm", "6.5 dB")


@slow
@at_both_widths
def test_a_head_end_keeps_its_sites_apart_and_names_one_that_is_silent(
    start, collector, page, tmp_path
):
    """Both gateways have a flat-1 at the same address."""
    sites, port = ("north", "south", "west"), free_port()
    (tmp_path / "tokens").write_text("".join(f"{each}:{each * 8}\n" for each in sites))
    listener = {"url": f"http://127.0.0.1:{port}", "protocol": "ipfix", "relayed": True}
    listener["tokens_file"] = str(tmp_path / "tokens")
    head = with_admin(start, collector, listener=listener, history={})
    for name, step in (("north", 10), ("south", 70)):
        (token := tmp_path / name).write_text(name * 8)
        output = {"url": listener["url"], "format": "ipfix", "token_file": str(token)}
        gateway = start(output, **history.site(1, total="used"))
        gateway.send(history.TEMPLATE, history.heat(1, 500), history.heat(2, 500 + step))
    collector.wait(4)
    page.open(head)
    page.wait_for_text("#sources", "never heard", "west", "2 of 3 are well")
    assert page.names == ["flat-1"] * 2 and "1 site not heard" in page.driver.title and page.fits
    page.visible("select[aria-label=site]").send_keys("site: s")
    wait_for(lambda: page.texts("#meters .tags a") == ["site=south"])
    page.click("#meters .name > a")
    page.wait_for_text("[data-key^='use used']", "7 kWh in this range")
    assert page.texts("line.swap") == page.errors == []
