// The only ways in which text gets into the page. None of them reads markup.

export function byId(id) {
  return document.getElementById(id);
}

export function element(tag, className = "", ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Leaves an unchanged node alone, so that a selection in it survives and no layout is spent.
export function setText(node, text, level) {
  if (node.textContent !== text) node.textContent = text;
  if (level && node.dataset.level !== level) node.dataset.level = level;
}

// Makes `nodes` the children of `parent`, without touching those that are in place: they may
// have the focus, or a finger on them.
export function setChildren(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const node of nodes) {
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
  }
}
