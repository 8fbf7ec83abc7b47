// The first of a page's scripts, which share one module. Text from the data reaches the page only
// as text nodes. A system is its index in `systems`, where 0 is the original.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { systems, examples } = data;

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}
