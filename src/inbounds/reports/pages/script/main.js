// Starting the page and, under `inbounds watch`, keeping it up to date.

const POLL_MS = 2000;
const viewIn = (page) => JSON.parse(page.getElementById("view").textContent);

// The server's own template has escaped the sentences that are taken over here.
async function refresh() {
  try {
    const answer = await fetch(`/?seen=${state.view.tag}`);
    if (!answer.ok) throw new Error(await answer.text());
    if (answer.status === 200) {
      const page = new DOMParser().parseFromString(await answer.text(), "text/html");
      for (const id of ["summary", "details"]) byId(id).replaceWith(page.getElementById(id));
      load(viewIn(page));
    }
    byId("connection").textContent = "";
  } catch (error) {
    byId("connection").textContent = `This page is no longer up to date. ${error.message}`;
  }
  setTimeout(refresh, POLL_MS);
}

drawers.unshift(() => (byId("explorer").hidden = byId("side-by-side").hidden = !state.view.keys.length));
byId("save").onclick = save;
byId("more").onclick = () => change({ rows: state.rows + 4 * PAGE_ROWS });
byId("unfilter").onclick = () => change({ filters: new Map() });
byId("unchoose").onclick = () => change({ chosen: [] });
byId("every-column").onclick = () => change({ columns: state.names });
byId("shows-all").onchange = ({ target }) => change({ showsAll: target.checked });
for (const side of ["x", "y"]) byId(side).onchange = ({ target }) => change({ [side]: target.value });
byId("scatter").onclick = (event) => designAt(event) === undefined || choose(designAt(event));
byId("scatter").onpointermove = (event) => {
  event.target.title = designAt(event) === undefined ? "" : `Design ${state.view.labels[designAt(event)]}`;
};
addEventListener("resize", () => change());
matchMedia("(prefers-color-scheme: dark)").onchange = () => change();

load(viewIn(document));
document.body.dataset.ready = "";
if (state.view.tag) {
  history.replaceState(null, "", "/"); // the server's cookie now stands for the address's secret
  setTimeout(refresh, POLL_MS);
}
