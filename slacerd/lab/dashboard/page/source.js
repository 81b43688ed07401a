// Where the history comes from: a collector that is asked again and again, or the report itself.
// Each source has `follow(onHistory, onContact)` and `frame(serial)`.

const FORMAT = 1;
const POLL_MS = 500;
const RETRY_MS = 1500;
const TIMEOUT_MS = 8000;

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: status ${response.status}`);
  return response.json();
}

export class Collector {
  live = true;

  async follow(onHistory, onContact) {
    let known = { run: "", moments: [] };
    for (;;) {
      const after = known.moments.at(-1)?.serial ?? 0;
      const query = new URLSearchParams({ run: known.run, after });
      const sent = await ask(`history.json?${query}`).catch(() => null);
      if (sent) {
        if (sent.format !== FORMAT) return location.reload(); // the collector was upgraded
        const kept = new Set(sent.run === known.run ? sent.kept : []);
        const older = known.moments.filter((moment) => kept.has(moment.serial));
        known = { ...sent, moments: [...older, ...sent.moments] };
        onHistory(known);
      }
      onContact(sent !== null);
      await new Promise((wake) => setTimeout(wake, sent ? POLL_MS : RETRY_MS));
      // A hidden tab gets no animation frames, so it costs the collector nothing.
      await new Promise(requestAnimationFrame);
    }
  }

  frame(serial) {
    return ask(`frame.json?serial=${serial}`);
  }
}

export class Report {
  live = false;

  constructor(json) {
    this.saved = JSON.parse(json);
  }

  follow(onHistory) {
    onHistory(this.saved.history);
  }

  frame(serial) {
    const bytes = Uint8Array.from(atob(this.saved.frames[serial]), (char) => char.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  }
}
