import json

import pytest

from tests.browser import DRIVER, PROGRAM, open_browser
from tests.processes import Client, wait_for

from .scenarios import TEXT, feed_of

NAME = "<img src=x onerror=alert(1)>"


@pytest.mark.skipif(not (PROGRAM and DRIVER), reason="Chromium and its driver are not installed")
def test_the_page_draws_live_estimates_and_keeps_names_as_text(broker, daemons, tmp_path):
    rival = (
        TEXT[: TEXT.index("[streams.s]")].replace("models.m", f"models.{json.dumps(NAME)}").replace("s = 0.5", "s = 2")
    )
    rival = rival.replace("parameters", "inputs.u = { initial = 0 }\nparameters").replace("* x", "* (x - u)")
    text = TEXT.replace('["m"]', json.dumps(["m", NAME])).replace('"in"', '"in/+"\nsmooth = [2]')
    daemon = daemons(rival + text).start()
    messages, expected = feed_of(30)
    with open_browser(tmp_path / "profile") as browser, Client(broker) as sensor:

        def texts(selector):
            return browser.execute_script(
                "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
            )

        browser.get(daemon.url)
        wait_for(lambda: texts("#state") == ["waiting for the first estimate"])
        for part, units in ((messages[:40], 10), (messages[40:], 30)):
            sensor.send(f"in/{NAME}", *part)
            wait_for(lambda units=units: len(texts("circle")) == units)
        assert texts("option") == [f"s / {NAME}"] and NAME in texts("td")[5] and not texts("img")
        assert f"x = {expected[-1]['models']['m']['filter']['x']['mean']:.2f} ±" in texts("td")[4]
        assert [title[:8] for title in texts("h2")] == ["yobserve", "uinput", "xposteri", "Surprise", "Model pr"]
        assert len(texts("path")) == 15 and len(texts('path[stroke-dasharray="5 3"]')) == 2
        assert texts("#incident") == [""]
        sensor.send(f"in/{NAME}", {"t": [30.5, 31.5], "y": [50, 0]})
        wait_for(lambda: texts("#incident")[0].startswith("Incident: sudden on y since") and texts(".trouble"), 20)
        sensor.send("in/cellar", *messages[:40])
        wait_for(lambda: texts("option") == [f"s / {NAME}: incident", "s / cellar"] and len(texts("circle")) > 30, 20)
        assert texts("#count") == ["2 devices, 1 troubled"] and not texts("img")
        browser.find_element("id", "search").send_keys("CELL")
        wait_for(lambda: texts("option") == ["s / cellar"] and len(texts("circle")) == 10, 20)
        browser.find_element("id", "search").send_keys("\b" * 4)
        wait_for(lambda: texts("#troubled button") == [f"s / {NAME}: incident"], 20)
        assert not browser.get_log("browser")
        daemon.stop()
        wait_for(lambda: texts("#state") == ["the daemon is not answering"])
