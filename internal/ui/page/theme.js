// The button for the theme. This script runs before the page is first drawn, so a kept choice shows from the start.

{
  const root = document.documentElement, systemIsDark = matchMedia("(prefers-color-scheme: dark)");
  const isDark = () => (root.dataset.theme ?? (systemIsDark.matches ? "dark" : "light")) === "dark";

  // A browser may forbid storage, and the choice then lasts until a reload.
  const withStorage = use => {
    try {
      return use(localStorage);
    } catch (error) {
      console.debug(error);
    }
  };

  const kept = withStorage(storage => storage.getItem("theme"));
  if (kept) root.dataset.theme = kept;

  addEventListener("DOMContentLoaded", () => {
    const button = document.querySelector("#theme");
    const show = () => button.ariaPressed = isDark();
    systemIsDark.onchange = show;
    button.onclick = () => {
      root.dataset.theme = isDark() ? "light" : "dark";
      withStorage(storage => storage.setItem("theme", root.dataset.theme));
      show();
    };
    show();
  });
}
