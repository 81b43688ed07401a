// A terminal chat for Node 18 or later, with nothing but fetch. Start a daemon first:
//
//     slacerd run --app pubsub --http :7474 [--join HOST:7470]
//     node examples/chat.mjs [ROOM] [http://127.0.0.1:7474]
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

const [room = "room", daemon = "http://127.0.0.1:7474"] = process.argv.slice(2);
const url = `${daemon}/v1/topics/${encodeURIComponent(room)}`;
let lastId = "";

async function request(options) {
  const response = await fetch(url, options);
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}

async function listen() {
  const response = await request({ headers: { "Last-Event-ID": lastId } });
  console.error(`listening to ${room}`);
  let rest = "";
  for await (const piece of response.body.pipeThrough(new TextDecoderStream())) {
    const events = (rest + piece).split("\n\n");
    rest = events.pop();
    for (const event of events) {
      const field = (name) => event.match(new RegExp(`^${name}: (.*)`, "m"))?.[1];
      lastId = field("id") ?? lastId;
      if (field("data")) show(JSON.parse(field("data")));
    }
  }
}

function show({ origin, text = "(not text)", count }) {
  // A peer's text must not be able to steer the terminal.
  console.log(origin ? `${origin.slice(0, 8)}: ${text.replace(/\p{Cc}/gu, " ")}` : `(missed ${count})`);
}

const complain = (error) => console.error(error.message);
(async () => {
  for (;; await sleep(1000)) await listen().catch(complain); // It resumes where it was cut.
})();
for await (const line of createInterface({ input: process.stdin })) {
  await request({ method: "POST", body: line }).catch(complain);
}
process.exit();
