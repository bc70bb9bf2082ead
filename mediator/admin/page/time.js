// Dates are shown in the site's time zone, as its days and its bills are, wherever the browser is.

let format;
export let zone;

export function useZone(name) {
  if (name === zone) return;
  const parts = {
    year: "numeric",
    month: "numeric",
    day: "numeric",
    hour: "numeric",
    minute: "numeric",
    second: "numeric",
  };
  try {
    format = new Intl.DateTimeFormat("en", { ...parts, hourCycle: "h23", timeZone: name });
    zone = name;
  } catch {
    useZone("UTC"); // The browser does not know that zone.
  }
}
useZone("UTC");

// Return the Unix milliseconds at which a clock in UTC shows what the site's clocks show at this date.
export function onSiteClocks(date) {
  const { year, month, day, hour, minute, second } = Object.fromEntries(
    format.formatToParts(date).map((each) => [each.type, each.value]),
  );
  return Date.UTC(year, month - 1, day, hour, minute, second);
}

export function fromSiteClocks(shown) {
  const guess = shown - (onSiteClocks(shown) - shown);
  return shown - (onSiteClocks(guess) - guess);
}

// Give what a date field holds its offset from UTC. Without that, the hour that comes twice in autumn is refused.
export function withOffset(typed) {
  const shown = Date.parse(`${typed}Z`),
    ahead = shown - fromSiteClocks(shown);
  return `${typed}${ahead < 0 ? "-" : "+"}${new Date(Math.abs(ahead)).toISOString().slice(11, 16)}`;
}

const stamp = (date) => new Date(onSiteClocks(new Date(date))).toISOString();
export const day = (date) => stamp(date).slice(0, 10);
export const minute = (date) => stamp(date).slice(0, 16).replace("T", " ");
export const second = (date) => stamp(date).slice(0, 19).replace("T", " ");

export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}
