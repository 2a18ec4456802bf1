// The token comes from the address's fragment, which no server sees, or from the form.

const KEY = "flowround-token";
let token = inStorage((storage) => storage.getItem(KEY));

// A browser may be set to refuse storage. The token then lasts until the page is loaded again.
function inStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

export function keepToken(text) {
  token = text.trim();
  inStorage((storage) => storage.setItem(KEY, token));
}

export function takeTokenFromAddress() {
  const given = /^#token=(.*)/.exec(location.hash)?.[1];
  if (given === undefined) return;
  history.replaceState(null, "", location.pathname + location.search);
  try {
    keepToken(decodeURIComponent(given));
  } catch {
    keepToken(given);
  }
}

export const hasToken = () => Boolean(token);

// No token has letters beyond ASCII, and `fetch` would throw on them.
export function credentials() {
  return token ? { Authorization: `Bearer ${token.replace(/[^ -~]/g, "?")}` } : {};
}
