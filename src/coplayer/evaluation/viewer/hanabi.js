// Hanabi's table, and the belief about the agent's own hand. It uses the helpers of replay.js.
const SUITS = { R: "#c62828", Y: "#f2c200", G: "#1b7f4b", W: "#ffffff", B: "#1565c0" };
const SUIT_ORDER = Object.keys(SUITS);
const RANKS = [1, 2, 3, 4, 5];

const box = (name, ...children) => element("div", { class: name }, ...children);
const suited = (name, suit, text) =>
  element("div", { class: name, style: `background: ${SUITS[suit]}; color: ${"YW".includes(suit) ? "#1c2430" : "#fff"}` }, text);
const face = (suit, rank) => (rank ? suited("card", suit, `${suit}${rank}`) : box("card empty", suit));

function clue([, suits, ranks, isSuitTold, isRankTold]) {
  const open = (values, isTold) => box(isTold ? "told" : "", values.length === 5 ? "?" : [...values].join(""));
  return box("clue", open(suits, isSuitTold), open(ranks, isRankTold));
}

function cardChances(shares, card, stacks) {
  const label = (text, x, y) => shape("text", { x, y, "font-size": 0.7, "text-anchor": "middle", fill: "#5b6675" }, text);
  let playable = 0;
  const cells = shares.map((share, number) => {
    const [row, column] = [Math.floor(number / 5), number % 5];
    const suit = SUIT_ORDER[row];
    if (stacks[suit] === column) playable += share;
    // The square root keeps a thinly spread belief visible.
    const style = { fill: HEAT, "fill-opacity": Math.sqrt(share), stroke: "#dfe3e8", "stroke-width": 0.04 };
    const title = shape("title", {}, `${suit}${column + 1}: ${percent(share)}`);
    return shape("rect", { class: "heat", x: column, y: row, width: 1, height: 1, ...style }, title);
  });
  const ring = { class: "truth", cx: card[1] - 0.5, cy: SUIT_ORDER.indexOf(card[0]) + 0.5, r: 0.28, fill: "none" };
  const truth = showsTruth() ? shape("circle", { ...ring, stroke: "#1c2430", "stroke-width": 0.12 }) : null;
  const labels = RANKS.flatMap((rank, place) => [label(String(rank), place + 0.5, -0.2), label(SUIT_ORDER[place], -0.5, place + 0.75)]);
  const frame = { viewBox: "-1 -1 6.1 6.1", role: "img", "aria-label": "The probability of each card" };
  return box("clue", shape("svg", frame, ...cells, truth, ...labels), box("told", percent(playable)));
}

function hanabi({ hanabi: table, hand: belief }) {
  const row = (title, cells) => [box("title", title), box("cards", ...cells)];
  const discarded = (suit) => table.discards.filter((card) => card[0] === suit).map(([, rank]) => suited("chip", suit, String(rank)));
  const hands = table.hands.flatMap((slots, seat) => {
    const isOwn = seat === data.agent;
    const cards = slots.map((slot) => box("", isOwn && !showsTruth() ? box("card back", "?") : face(...slot[0]), clue(slot)));
    const held = row(isOwn ? `Agent ${seat}, the planner, which cannot see these cards` : `Agent ${seat}`, cards);
    if (!(isOwn && belief)) return held;
    return [...held, ...row("What it believes that each is, and the chance that it is playable", belief.map((shares, slot) => cardChances(shares, slots[slot][0], table.stacks)))];
  });
  return [
    element("p", {}, `Score ${table.score}, lives ${table.lives}, tokens ${table.tokens}, deck ${table.deck}`),
    ...row("The stacks, and below them the discards", SUIT_ORDER.map((suit) => box("", face(suit, table.stacks[suit]), box("chips", ...discarded(suit))))),
    ...hands,
    note("Below a card are the colours and ranks that the hints leave open, in bold if told.", belief && showsTruth() ? " A ring marks the true card." : null),
  ];
}
