import re
import shutil

import aiohttp
import numpy as np
import pytest
from lab import Amplifier, running
from playwright.async_api import async_playwright, expect

from rtclean import RtcleanError
from rtclean.live import Engine, Monitor

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
PIXELS = """([id, colour]) => {
  const canvas = document.getElementById(id);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4)
    count += colour.every((c, k) => Math.abs(data[i + k] - c) < 12);
  return count;
}"""


async def test_other_sites_and_names_are_kept_out(model, name):
    amplifier, monitor = Amplifier(name, model.ch_names), Monitor(port=0)
    async with running(model, name, [monitor]), aiohttp.ClientSession() as client:
        assert monitor.url.startswith("http://127.0.0.1:")
        for headers, status in [
            ({}, 200),
            ({"Host": "other.example"}, 403),
            ({"Origin": "null"}, 403),
        ]:
            async with client.get(monitor.url, headers=headers) as response:
                assert response.status == status
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await client.ws_connect(f"{monitor.url}feed", origin="http://other.example")
        with pytest.raises(RtcleanError, match="another port"):
            await Engine(model, name, sinks=[Monitor(int(monitor.url[17:-1]))]).run()
    amplifier.die()


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
async def test_the_page(model, name, sent):
    name = f"{name}<img src=x onerror=alert(1)>"
    labels = [f"EEG {label}" if label != "VEOG" else label for label in model.ch_names]
    amplifier, monitor, problems = Amplifier(name, labels), Monitor(port=0), []
    sent[4, 2000:] = np.nan
    async with async_playwright() as driver:
        browser = await driver.chromium.launch(
            executable_path=CHROMIUM, args=["--disable-background-networking"]
        )
        page = await browser.new_page()
        page.on("pageerror", problems.append)
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on(
            "request",
            lambda request: request.url.startswith(monitor.url) or problems.append(request.url),
        )
        async with running(model, name, [monitor], regions="parcels") as (engine, _, _):
            await page.goto(monitor.url)
            await expect(page.locator("#channels [aria-pressed=true]")).to_have_count(8)
            engine.annotate("<b>bold</b>")
            await expect(page.locator("#events")).to_contain_text("<b>bold</b>")
            for part in np.split(sent, 10, axis=1):
                await amplifier.send(part)
                await page.wait_for_timeout(60)
            await expect(page.locator("#stream")).to_have_text(name)
            await expect(page.locator("#channels .faulty")).to_have_text(["EEG Fz"])
            await expect(page.locator("#heart")).to_have_text(re.compile(r"6\d|7\d"))
            assert await page.locator("img, #events b").count() == 0
            for canvas, colour in [
                ("traces", [201, 138, 94]),
                ("traces", [111, 211, 199]),
                ("currents", [143, 180, 255]),
            ]:
                assert await page.evaluate(PIXELS, [canvas, colour]) > 500
            await expect(page.locator("#strongest")).to_have_text(
                re.compile(r"\w-[lr]h · [+−]\d+ dB")
            )
            assert await page.evaluate(PIXELS, ["cortex", [80, 90, 105]]) > 500
            await page.get_by_role("button", name="VEOG").click()
            await expect(page.locator("#channels [aria-pressed=true]")).to_have_count(9)
            await expect(page.locator("#alert")).to_contain_text("sends nothing")
            assert problems == []
        await expect(page.locator("#state")).to_have_text("offline")
        await browser.close()
