// A view describes its elements, and `render` changes only what differs. So tooltips, scrolling and
// selected text outlast an update. A string only ever becomes a text node or an attribute's value.

const SVG = "http://www.w3.org/2000/svg";

export function tag(name, attributes = {}, ...children) {
  return { name, attributes, children };
}

export function note(text) {
  return tag("p", { class: "note" }, text);
}

// A heading that starts with ">" is over a column of numbers. Each cell knows its heading too, for a
// screen that is too narrow for the columns.
export function table(headings, rows) {
  const heads = headings.map((heading) =>
    tag("th", { class: heading.startsWith(">") ? "number" : "" }, heading.replace(">", "")),
  );
  const headed = (cell, place) =>
    tag("td", { ...cell.attributes, "data-heading": heads[place].children[0] }, cell.children);
  const body = rows.map((cells) => tag("tr", {}, cells.flat().filter(Boolean).map(headed)));
  return tag("table", {}, tag("thead", {}, tag("tr", {}, heads)), tag("tbody", {}, body));
}

export const labelCell = (words, title = words) => tag("td", { class: "label", title }, words);
export const numberCell = (words) => tag("td", { class: "number" }, words);

export function tooltip(text) {
  return tag("title", {}, text);
}

export function drawing(width, height, description, ...children) {
  return tag("svg", { width, height, role: "group", "aria-label": description }, children);
}

export function render(parent, ...children) {
  const wanted = children.flat(Infinity).filter(Boolean);
  let node = parent.firstChild;
  for (const child of wanted) {
    if (node?.nodeName.toLowerCase() !== (child.name ?? "#text")) {
      const fresh = create(child, parent);
      node ? node.replaceWith(fresh) : parent.append(fresh);
      node = fresh;
    }
    update(node, child);
    node = node.nextSibling;
  }
  for (let extra = parent.childNodes.length - wanted.length; extra > 0; extra--) {
    parent.lastChild.remove();
  }
}

function create(child, parent) {
  if (!child.name) return document.createTextNode("");
  const namespace = child.name === "svg" ? SVG : parent.namespaceURI;
  return document.createElementNS(namespace, child.name);
}

function update(node, child) {
  if (!child.name) {
    if (node.data !== child) node.data = child;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!(name in child.attributes)) node.removeAttribute(name);
  }
  for (const [name, value] of Object.entries(child.attributes)) {
    if (node.getAttribute(name) !== String(value)) node.setAttribute(name, value);
  }
  render(node, child.children);
}
