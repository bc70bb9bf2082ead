// Asking the daemon, and knowing whether it still answers.

const BEAT_MS = 2500,
  HIDDEN_BEAT_MS = 60000,
  BEAT_PATIENCE_MS = 5000,
  PATIENCE_MS = 120000;

export class Refusal extends Error {
  constructor(status, message) {
    super(message ?? `HTTP ${status}`);
    this.status = status;
  }
}

export async function get(path, signal, patience = PATIENCE_MS) {
  const ending = new AbortController();
  const timer = setTimeout(() => ending.abort(new Error("it takes too long")), patience);
  signal?.addEventListener("abort", () => ending.abort(signal.reason), { once: true });
  try {
    // A browser refuses a relative URL if the page's own has a login in it.
    const response = await fetch(new URL(path, location.origin + location.pathname), { signal: ending.signal });
    if (!response.headers.get("Content-Type")?.includes("json")) throw new Refusal(response.status);
    const answer = await response.json();
    // Health is an answer whatever its status.
    if (!response.ok && !answer.status) throw new Refusal(response.status, answer.error);
    return answer;
  } finally {
    clearTimeout(timer);
  }
}

// Runs a job again and again. After each run, `pause` gives the milliseconds until the next.
export class Repeater {
  constructor(job, pause) {
    Object.assign(this, { job, pause, took: [0, 0] });
  }

  // A run that is under way is given up.
  start(delay = 0) {
    this.stop();
    const { signal } = (this.ending = new AbortController());
    this.timer = setTimeout(async () => {
      const started = performance.now();
      try {
        await this.job(signal);
      } finally {
        if (!signal.aborted) {
          this.took = [this.took[1], performance.now() - started];
          // One slow run may have met a daemon that was suspended, and says nothing about the next.
          const pause = this.pause(Math.min(...this.took));
          if (pause !== null) this.start(pause);
        }
      }
    }, delay);
  }

  stop() {
    clearTimeout(this.timer);
    this.ending?.abort();
  }
}

// Asks for health, which costs the daemon next to nothing however many meters it has. So this can be
// frequent where the rest is not. `tell` gets the health, which is empty if the login is refused, or null
// if there is no answer.
export function heartbeat(tell) {
  async function beat(signal) {
    const health = await get("healthz", signal, BEAT_PATIENCE_MS).catch((error) =>
      error instanceof Refusal && error.status < 500 ? {} : null,
    );
    if (!signal.aborted) tell(health);
  }
  return new Repeater(beat, () => (document.hidden ? HIDDEN_BEAT_MS : BEAT_MS));
}
