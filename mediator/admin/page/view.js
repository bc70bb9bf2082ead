// What is shown is all in the URL's fragment, so a view can be reloaded, bookmarked and sent to someone.
// A meter's URL keeps the list's parameters, so that the way back leads to the same list.

export const FILTERS = ["q", "state", "tag", "alarm", "problem"];
export const NO_METER = { meter: null, from: null, to: null };

export const view = () => new URLSearchParams(location.hash.slice(1));

// Each change is a value, a list of values, or null to leave the parameter out.
export function urlWith(changes) {
  const changed = view();
  for (const [name, value] of Object.entries(changes)) {
    changed.delete(name);
    for (const each of [value].flat()) if (each) changed.append(name, each);
  }
  changed.sort();
  return `#${changed}`;
}

export const urlFiltering = (changes) => urlWith({ ...NO_METER, page: null, ...changes });
export const urlWithTag = (tag) => urlFiltering({ tag: [...new Set([...view().getAll("tag"), tag])] });

// Return those of the view's parameters that have one of these names.
export const only = (names) => new URLSearchParams([...view()].filter(([name]) => names.includes(name)));
