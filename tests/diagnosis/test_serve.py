import re

from playwright.sync_api import expect

from dbs_service.encode import encode_readings
from tests.diagnosis.test_faulty_sensors import changed
from tests.inputs.sites import site_file
from tests.support.brokers import Client
from tests.support.browser import browser, page  # noqa: F401
from tests.support.engine import ANCHORS, ranges
from tests.support.service import Serve


def test_the_service_warns_of_a_suspect_and_the_live_view_names_it(page, tmp_path):  # noqa: F811
    sensors = {name: {"kind": "range", "position": at} for name, at in ANCHORS.items()}
    readings = changed(ranges(0, 5), "B", lambda value: 1000 * value)
    config = site_file(tmp_path, sensors=sensors)
    with Serve(config, "--workers", 1) as service, Client(service.broker) as client:
        client.publish("dbs/readings/tag", encode_readings("dbs", "tag", readings).payload)
        service.wait_for_log('track "tag": .*"B" seems to be reporting in millimetres')
        page.goto(service.http_url)
        expect(page.get_by_text(re.compile(r"\bunit\b")).first).to_be_visible()
