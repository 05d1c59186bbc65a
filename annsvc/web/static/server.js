// Calls to the server. The key lives in this tab's session storage, and travels only in a header.

const KEY = "annsvc-key";

export const hasKey = () => sessionStorage.getItem(KEY) !== null;

export const setKey = (key) => (key === null ? sessionStorage.removeItem(KEY) : sessionStorage.setItem(KEY, key));

// A number that a double might round keeps its digits, and JSON.stringify writes them back.
export const parse = (text) =>
  JSON.parse(text, (_, value, context) =>
    Math.abs(typeof value === "number" && value) > Number.MAX_SAFE_INTEGER && context
      ? Object.assign(new Number(value), { toJSON: () => JSON.rawJSON(context.source) })
      : value,
  );

// A GET, or with `body` a POST. Paths are relative, so that a proxy may serve the console below a prefix.
export async function call(path, body) {
  const headers = hasKey() ? { Authorization: `Bearer ${sessionStorage.getItem(KEY)}` } : {};
  const request = body
    ? { method: "POST", headers: { ...headers, "Content-Type": "application/json" }, body: JSON.stringify(body) }
    : { headers };
  let response, answer;
  try {
    response = await fetch(path, request);
    answer = parse(await response.text());
  } catch {
    throw Object.assign(new Error("The server does not answer."), { status: 503 });
  }
  if (response.ok) return answer;
  if (response.status === 401 && hasKey()) {
    setKey(null);
    if (path !== "console/session") dispatchEvent(new Event("keylost"));
  }
  throw Object.assign(new Error(sentence(answer.message)), { status: response.status });
}

export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");

// Calls `step` until `signal` aborts, pausing for the seconds that it returns. A hidden tab asks nothing.
export async function poll(signal, step) {
  const banner = document.getElementById("offline");
  while (!signal.aborted) {
    let seconds = 1;
    if (!document.hidden) {
      try {
        seconds = await step();
        banner.hidden = true;
      } catch (error) {
        banner.textContent = `${error.message} What you see may be out of date.`;
        banner.hidden = signal.aborted;
        seconds = 3;
      }
    }
    await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
  }
}
