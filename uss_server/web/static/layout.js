// Where the cards leave the map free.

const CARD_GAP_PX = 24;

/** A phone, either way up. style.css has the same condition. */
const isCompact = () => matchMedia("(max-width: 720px), (max-height: 500px)").matches;

/** A large box of the screen that no card covers. Each card takes away the side whose loss is least. */
function freeBox() {
  let free = { left: 0, top: 0, right: innerWidth, bottom: innerHeight };
  const area = (box) => Math.max(0, box.right - box.left) * Math.max(0, box.bottom - box.top);
  for (const card of ["timeline", "list", "details", "overview"].map(byId)) {
    const { left, top, right, bottom } = card.getBoundingClientRect();
    const isApart = right <= free.left || left >= free.right || bottom <= free.top || top >= free.bottom;
    if (isApart || getComputedStyle(card).visibility === "hidden") continue;
    const sides = [{ left: right }, { right: left }, { top: bottom }, { bottom: top }].map((side) => ({ ...free, ...side }));
    free = sides.reduce((best, box) => (area(box) > area(best) ? box : best));
  }
  const gap = Math.min(CARD_GAP_PX, (free.right - free.left) / 4, (free.bottom - free.top) / 4);
  return { left: free.left + gap, top: free.top + gap, right: free.right - gap, bottom: free.bottom - gap };
}

/** The buttons that fold a phone's cards. */
function offerFolding() {
  for (const [toggle, card] of [[byId("more"), byId("overview")], [byId("fold"), byId("details")]]) {
    toggle.onclick = () => toggle.setAttribute("aria-expanded", !card.classList.toggle("folded"));
  }
}
