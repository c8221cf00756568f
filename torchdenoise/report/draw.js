// Unpacks Plotly, which the page carries compressed, and draws every chart.
(async () => {
  const packed = Uint8Array.from(atob(document.getElementById("plotly").textContent), (c) => c.charCodeAt(0));
  const library = document.createElement("script");
  library.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(library);
  for (const chart of document.querySelectorAll(".chart")) {
    await Plotly.newPlot(chart, JSON.parse(chart.nextElementSibling.textContent));
    // The page stays usable while the charts further down are drawn.
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.classList.add("drawn");
})();
