"""A viewer to send requests to, and a browser that uses its page as a person would."""

import json
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlencode

from cortiscope.web.server import LocalServer
from cortiscope.web.viewer.app import routes
from tests.live_helpers import Browser, until

_MODIFIERS = {"Alt": 1, "Ctrl": 2, "Shift": 8}
_KEY_CODES = {"Enter": 13, "Escape": 27, "Tab": 9, "Backspace": 8, "Delete": 46}

_STOP_MISSED_CLICK = """
window.missed = false;
window.aiming = new AbortController();
for (const kind of ["pointerdown", "mousedown", "pointerup", "mouseup", "click"]) {
  addEventListener(kind, (event) => {
    const { left, right, top, bottom } = aimedAt.getBoundingClientRect(), { x, y } = event;
    const isOutside = x < left - 1 || x > right + 1 || y < top - 1 || y > bottom + 1;
    missed ||= event.isTrusted && right > left && isOutside;
    if (missed) event.stopImmediatePropagation(), event.preventDefault();
  }, { capture: true, signal: aiming.signal });
}"""


class Viewer:
    """Paths start after `api/`. An error comes back as {"error": message}."""

    def __init__(self, workspace):
        self.workspace = workspace
        self.server = LocalServer(routes(workspace), port=0)
        self.url = self.server.url

    def request(self, method, path, body=None, headers=None):
        target = f"/{self.server.key}/api/{path}"
        with closing(HTTPConnection(*self.server.address, timeout=60)) as connection:
            connection.request(method, target, body, headers or {})
            reply = connection.getresponse()
            return SimpleNamespace(status=reply.status, headers=reply.headers, body=reply.read())

    def get(self, route, /, **query):
        return _content(self.request("GET", f"{route}?{urlencode(query, doseq=True)}"))

    def post(self, route, /, **body):
        return self.send(route, json.dumps(body))

    def send(self, route, content):
        return _content(self.request("POST", route, content))

    def open(self, path, **options):
        """Return the id of the recording."""
        reply = self.try_open(path, **{"unit": None} | options)
        assert "result" in reply, reply
        return reply["result"]["id"]

    def try_open(self, path, **options):
        """Return a reply with a `result`, or with an `error` and perhaps a `question`."""
        reply = self.post("recordings", path=str(path), options=options)
        return self.finish(reply) if "state" in reply else reply

    def finish(self, job):
        """Wait for a job, and return its last description."""
        assert "state" in job, job
        while job["state"] == "running":
            job = self.get(f"jobs/{job['id']}")
        return job

    def close(self):
        self.workspace.jobs.cancel_all()
        self.server.close()


def _content(reply):
    assert reply.status == 200, reply.body
    is_json = reply.headers["Content-Type"] == "application/json"
    return json.loads(reply.body) if is_json else reply.body


class Page(Browser):
    def visit(self, address):
        """Load a page anew, even if only its hash differs."""
        for target in dict.fromkeys(["about:blank", address]):
            self.value("window.left = true")
            self.open(target)
            self.wait("!window.left && document.readyState === 'complete'")

    def show(self, viewer):
        """Open a viewer's page, and wait for the recording that it was started with."""
        self.visit(viewer.url)
        self.wait_state("state.recording" if viewer.workspace.launch.recording else "state.launch")

    def reload(self):
        """The address follows the view within half a second, which this waits for."""
        start = self.state("state.recording && +state.view.start.toFixed(3)")
        if start is not None:
            self.wait(f"+new URLSearchParams(location.hash.slice(1)).get('start') === {start}")
        self.visit(self.value("location.href"))
        self.wait_state("state.launch" if start is None else "state.recording")

    def run(self, script):
        """Return the value of an expression, which may be a promise. Its errors are raised."""
        reply = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in reply, reply["exceptionDetails"]
        return reply["result"].get("value")

    def state(self, script):
        """Evaluate an expression with `state`, `update`, `setView` and `goTo` at hand."""
        names = "{state, update, setView, goTo}"
        return self.run(f"import('./viewer/state.js').then(async ({names}) => ({script}))")

    def wait(self, script):
        return until(lambda: self.value(script))

    def wait_state(self, script):
        return until(lambda: self.state(script))

    def wait_text(self, selector, part=""):
        return until(lambda: part in (text := self.text(selector)) and text)

    def point(self, selector, x=0.5, y=0.5, text=""):
        """Wait for a visible element that holds `text`. `x` and `y` are shares of its size."""
        box = self.wait(f"""(() => {{
            const found = [...document.querySelectorAll({json.dumps(selector)})].find((one) =>
                one.checkVisibility() && !one.disabled
                && one.textContent.includes({json.dumps(text)}));
            (window.aimedAt = found)?.scrollIntoView({{block: "nearest"}});
            return found?.getBoundingClientRect().toJSON();
        }})()""")
        return {"x": box["left"] + x * box["width"], "y": box["top"] + y * box["height"]}

    def mouse(self, kind, point, **more):
        more = {"button": "left", "clickCount": 1} | more
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", **point, **more)

    def click(self, selector, x=0.5, y=0.5, text=""):
        """Aim again if the element moves from under the pointer, as when a panel fills in."""

        def hits():
            point = self.point(selector, x, y, text)
            self.run(_STOP_MISSED_CLICK)
            self.mouse("Pressed", point)
            self.mouse("Released", point)
            return not self.value("window.aiming?.abort(), window.missed")

        until(hits)

    def drag(self, selector, start, stop):
        """`start` and `stop` are (x, y), in shares of the element's size."""
        first, last = self.point(selector, *start), self.point(selector, *stop)
        self.mouse("Pressed", first)
        for point in ({axis: (first[axis] + last[axis]) / 2 for axis in "xy"}, last):
            self.mouse("Moved", point, buttons=1)
        self.mouse("Released", last)

    def press(self, *keys):
        """Keys are named as in keys.js: "a", "ArrowRight", "Ctrl+z"."""
        for name in keys:
            *held, key = [name] if name == "+" else name.split("+")
            event = {"key": key, "modifiers": sum(_MODIFIERS[one] for one in held)}
            event["windowsVirtualKeyCode"] = _KEY_CODES.get(key, 0)
            text = "\r" if key == "Enter" else key if len(key) == 1 and not held else ""
            self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def fill(self, selector, value):
        """Set an input or a select."""
        self.point(selector)
        self.run(f"""{{
            const input = document.querySelector({json.dumps(selector)});
            input.value = {json.dumps(value)};
            for (const kind of ["input", "change"])
                input.dispatchEvent(new Event(kind, {{bubbles: true}}));
        }}""")

    def drop(self, *paths):
        files = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            self.call("Input.dispatchDragEvent", type=kind, x=300, y=300, data=files)

    def faults(self):
        """Return and forget the errors in the console, and the requests to anywhere else."""
        self.value("0")
        found = []
        for event in self.events:
            method, details = event.get("method"), event.get("params", {})
            if method == "Runtime.exceptionThrown":
                found.append(details["exceptionDetails"])
            elif method == "Runtime.consoleAPICalled" and details["type"] == "error":
                found.append(details["args"])
            elif method == "Log.entryAdded" and details["entry"]["level"] == "error":
                if not details["entry"].get("url", "").endswith("api/alive"):  # It has ended.
                    found.append(details["entry"])
            elif method == "Network.requestWillBeSent":
                address = details["request"]["url"]
                if not address.startswith(("http://127.0.0.1:", "data:", "blob:", "about:")):
                    found.append(address)
        self.events.clear()
        return found
