// node multiplex.mjs URL: fetches /file, and meanwhile /small five times a second, on one HTTP/2
// connection. It prints the longest time that a small one took, in seconds.

import { once } from "node:events";
import { connect } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";

// Browsers open the windows this wide, so that only TCP limits a download.
const WINDOW_BYTES = 6 * 2 ** 20;
const session = connect(process.argv[2], { settings: { initialWindowSize: WINDOW_BYTES } });
await once(session, "connect");
session.setLocalWindowSize(WINDOW_BYTES);

async function secondsFor(path) {
  const began = performance.now();
  await once(session.request({ ":path": path }).resume(), "end");
  return (performance.now() - began) / 1000;
}

const large = secondsFor("/file");
const small = [];
while (!(await Promise.race([large, sleep(200)]))) small.push(secondsFor("/small"));
console.log(Math.max(...(await Promise.all(small))));
session.close();
