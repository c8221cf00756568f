// Unpacks Plotly, which the page carries compressed, and draws each chart once its section is open.
(async () => {
  const packed = Uint8Array.from(atob(document.getElementById("plotly").textContent), (c) => c.charCodeAt(0));
  const library = document.createElement("script");
  library.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(library);

  async function draw(selector, within) {
    for (const chart of within.querySelectorAll(`${selector}:not(.js-plotly-plot)`)) {
      await Plotly.newPlot(chart, JSON.parse(chart.nextElementSibling.textContent));
      // The page stays usable while the charts further down are drawn.
      await new Promise((resume) => setTimeout(resume));
    }
  }

  for (const folded of document.querySelectorAll("details")) {
    folded.addEventListener("toggle", () => draw(".chart", folded));
  }
  for (const link of document.querySelectorAll("nav a")) {
    link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
  }
  await draw(":is(section, details[open]) .chart", document);
  document.body.classList.add("drawn");
})();
