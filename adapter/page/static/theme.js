// The switch between the system's theme, light and dark.

const themes = ["auto", "light", "dark"];
const key = "redband.theme";

/**
 * @param {HTMLElement} button
 * @param {() => void} onChange
 */
export function watchTheme(button, onChange) {
  let theme = "auto";
  try {
    theme = themes.find((name) => name === localStorage.getItem(key)) ?? theme;
  } catch {
    // Storage is blocked, so the choice lasts as long as the page.
  }
  const apply = () => {
    document.documentElement.dataset.theme = theme;
    button.textContent = `Theme: ${theme}`;
  };
  apply();
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", onChange);
  button.addEventListener("click", () => {
    theme = themes[(themes.indexOf(theme) + 1) % themes.length];
    apply();
    onChange();
    try {
      localStorage.setItem(key, theme);
    } catch {
      // As above.
    }
  });
}
