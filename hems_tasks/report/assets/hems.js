// Follows Airflow's theme, draws the charts and sends the forms.
(() => {
  "use strict";
  const root = document.documentElement;
  const systemDark = matchMedia("(prefers-color-scheme: dark)");
  const attempt = (read) => {
    try {
      return read();
    } catch {
      return null; // a file, or a frame of another origin, may read neither its parent nor storage
    }
  };
  const airflow = attempt(() => (parent === window ? null : parent.document.documentElement));

  function isDark() {
    const shown = ["dark", "light"].find((name) => airflow?.classList.contains(name));
    const chosen = shown ?? attempt(() => localStorage.getItem("theme"));
    return chosen === "dark" || (chosen !== "light" && systemDark.matches);
  }

  function template(colour) {
    const axis = {
      gridcolor: colour("grid"), linecolor: colour("line"), zerolinecolor: colour("line"), zerolinewidth: 1.5,
      showgrid: true, ticklabelstandoff: 5, automargin: true, hoverformat: ",.2f", exponentformat: "none", separatethousands: true,
      title: { standoff: 8, font: { size: 12 } },
    };
    return {
      layout: {
        font: { family: getComputedStyle(document.body).fontFamily, size: 11.5, color: colour("muted") },
        paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
        margin: { l: 56, r: 18, t: 34, b: 42 },
        barmode: "relative", hovermode: "x unified",
        legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
        hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") }, namelength: -1 },
        xaxis: { ...axis, spikecolor: colour("muted"), spikethickness: 1, hoverformat: "" },
        yaxis: { ...axis, fixedrange: true },
      },
    };
  }

  function draw(card) {
    const style = getComputedStyle(root);
    const colour = (name) => style.getPropertyValue(`--${name}`).trim();
    const inked = (key, value) => (key === "color" && value === "ink" ? colour("ink") : value);
    const { data, layout, choices } = JSON.parse(card.querySelector("script").textContent, inked);
    const slider = card.querySelector("input");
    if (slider) {
      const [label, traces] = choices[slider.value];
      card.querySelector("output").textContent = label;
      slider.setAttribute("aria-valuetext", label);
      data.push(...traces);
    }
    if (card.clientWidth < 480) {
      // On a phone, half the times fit, and each entry of the legend may take a line.
      layout.xaxis.tickvals &&= layout.xaxis.tickvals.filter((_, n) => n % 2 === 0);
      const entries = data.filter((trace) => trace.showlegend !== false).length;
      card.querySelector(".plot").style.height = `${270 + 19 * Math.min(entries, 10)}px`;
    }
    const config = { displayModeBar: false, responsive: true };
    Plotly.react(card.querySelector(".plot"), data, { ...layout, template: template(colour) }, config);
  }

  const drawAll = () => document.querySelectorAll("figure").forEach(draw);

  function followTheme() {
    if (root.classList.contains("dark") === isDark()) return;
    root.classList.toggle("dark");
    if (document.readyState !== "loading") drawAll();
  }

  followTheme();
  systemDark.addEventListener("change", followTheme);
  addEventListener("storage", followTheme);
  if (airflow) new MutationObserver(followTheme).observe(airflow, { attributeFilter: ["class"] });

  addEventListener("DOMContentLoaded", drawAll);
  addEventListener("input", ({ target }) => target.type === "range" && draw(target.closest("figure")));

  // A date that is being typed changes with every digit, so that waits for Enter.
  let typedAt = -Infinity;
  addEventListener("keydown", (event) => (typedAt = event.timeStamp));
  addEventListener("change", ({ target, timeStamp }) => {
    const picked = target.type === "date" && target.value && timeStamp - typedAt > 200;
    if (target.form?.method === "get" && (picked || target.tagName === "SELECT")) target.form.submit();
  });

  if (root.dataset.refresh) {
    const due = Date.now() + 1000 * root.dataset.refresh;
    setInterval(() => Date.now() > due && !document.hidden && location.reload(), 2000);
  }
})();
