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
      keepingScroll(() => {
        for (const id of ["summary", "details"]) byId(id).replaceWith(page.getElementById(id));
        load(viewIn(page));
      });
    }
    byId("connection").textContent = "";
  } catch (error) {
    byId("connection").textContent = `This page is no longer up to date. ${error.message}`;
  }
  setTimeout(refresh, POLL_MS);
}

// The page opens with the answer to its question and, while that is being sought, with how it goes.
function arrange() {
  const { view } = state;
  byId("explorer").hidden = byId("side-by-side").hidden = !view.keys.length;
  if (view.tag) byId("explorer").before(byId("progress-part"), byId("crashes-part"));
  for (const id of ["scatter-part", "side-by-side"]) {
    const home = byId(id === view.opens && view.keys.length ? "answer" : "pair");
    if (byId(id).parentElement !== home) home.append(byId(id));
  }
}

drawers.unshift(whenChanged(() => [state.view.opens, state.view.keys.length > 0], arrange));
byId("crash-x").onchange = ({ target }) => change({ crashX: target.value });
byId("crash-y").onchange = ({ target }) => change({ crashY: target.value });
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
const reframe = () => change({ frame: {} });
addEventListener("resize", reframe);
for (const query of ["(prefers-color-scheme: dark)", "print"]) matchMedia(query).onchange = reframe;

load(viewIn(document));
document.body.dataset.ready = "";
if (state.view.tag) {
  history.replaceState(null, "", "/"); // the server's cookie now stands for the address's secret
  setTimeout(refresh, POLL_MS);
}
