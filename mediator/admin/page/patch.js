// Changes the page in place to look like newly made nodes, so that focus, selection and scroll survive a refresh.
// A node with `data-key` is matched by that, and any other by its order among those of its kind.

const kindOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function isSelected(node) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.containsNode(node, true);
}

// Text that is changed drops out of a selection at its ends. Within one row or paragraph, all that is selected
// stays as it is, so that it can be copied. A larger selection must not keep the page from being true.
function mustStay(text) {
  if (!isSelected(text)) return false;
  const { startContainer, endContainer, commonAncestorContainer } = getSelection().getRangeAt(0);
  return (
    text === startContainer ||
    text === endContainer ||
    text.parentElement.closest("tr, p, li, figure")?.contains(commonAncestorContainer)
  );
}

function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data && !mustStay(old)) old.data = fresh.data;
    return;
  }
  // Whether something is folded away is up to the user.
  for (const name of old.getAttributeNames())
    if (!fresh.hasAttribute(name) && name !== "open") old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patch(old, ...fresh.childNodes);
}

export function patch(parent, ...children) {
  const unused = new Map();
  for (const node of parent.childNodes) {
    if (!unused.has(kindOf(node))) unused.set(kindOf(node), []);
    unused.get(kindOf(node)).push(node);
  }
  const wanted = children.filter(Boolean).map((child) => {
    const fresh = typeof child === "string" ? new Text(child) : child;
    const old = unused.get(kindOf(fresh))?.shift();
    if (old) update(old, fresh);
    return old ?? fresh;
  });
  for (const node of [...unused.values()].flat()) {
    if (node.contains(document.activeElement)) parent.closest("[tabindex]")?.focus({ preventScroll: true });
    node.remove();
  }
  arrange(parent, wanted);
}

// A node that is moved loses its focus and its selection. So one that has them stays, and the others move around it.
function arrange(parent, wanted) {
  if (wanted.every((node, at) => node === parent.childNodes[at])) return;
  const isInUse = (node) => node.isConnected && (node.contains(document.activeElement) || isSelected(node));
  const fixed = wanted.findIndex(isInUse);
  for (let at = fixed - 1; at >= 0; at--)
    if (wanted[at].nextSibling !== wanted[at + 1]) wanted[at + 1].before(wanted[at]);
  for (let at = fixed + 1; at < wanted.length; at++) {
    const next = at ? wanted[at - 1].nextSibling : parent.firstChild;
    if (next !== wanted[at]) parent.insertBefore(wanted[at], next);
  }
}
