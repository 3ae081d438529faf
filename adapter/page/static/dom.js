// Finding and making elements. Text enters the page only as text nodes, and the
// Content-Security-Policy refuses every way of parsing a string as HTML.

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`#${id} is not an ${type.name}`);
  return element;
}

/** @param {string} id */
export const byId = (id) => find(id, HTMLElement);

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string>} attributes
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function make(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/**
 * Returns the current value of a colour of the theme, for the canvas, which cannot read CSS.
 * @param {string} name
 */
export function themeColor(name) {
  const probe = document.body.appendChild(make("span", { hidden: "" }));
  probe.style.color = `var(--${name})`;
  const { color } = getComputedStyle(probe);
  probe.remove();
  return color;
}

/**
 * Shows the error's message in the element, or hides the element for null.
 * @param {HTMLElement} element
 * @param {unknown} error
 */
export function showError(element, error) {
  element.hidden = error === null;
  element.textContent = error instanceof Error ? error.message : String(error ?? "");
}

/**
 * @param {HTMLElement} button
 * @param {() => string} text
 */
export function copyOnClick(button, text) {
  const label = button.textContent;
  button.addEventListener("click", async () => {
    try {
      await navigator.clipboard.writeText(text());
      button.textContent = "Copied";
      setTimeout(() => (button.textContent = label), 1500);
    } catch {
      // Browsers keep the clipboard from pages that come over plain HTTP from another host.
      prompt("Copy this:", text());
    }
  });
}
