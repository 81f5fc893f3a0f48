// The crowd from above, with north up. It uses the helpers of replay.js.
const [HALF_WIDTH, HALF_HEIGHT] = [7.5, 6.5];

const disc = ([x, y], r, attributes, ...children) => shape("circle", { cx: x, cy: -y, r, ...attributes }, ...children);
const words = ([x, y], text, attributes) => shape("text", { x, y: -y, "font-size": 0.42, fill: "#1c2430", ...attributes }, text);

function goalRing(place, belief) {
  let passed = 0;
  return Object.entries(belief).map(([goal, share]) => {
    const arc = { pathLength: 1, "stroke-dasharray": `${share} 1`, "stroke-dashoffset": -passed };
    passed += share;
    // It is drawn large and scaled down, since browsers measure a tiny circle's length badly.
    const transform = `translate(${place[0]} ${-place[1]}) scale(0.01)`;
    const style = { class: "goal", fill: "none", stroke: colourOf(goal), "stroke-width": 17, transform, ...arc };
    return disc([0, 0], 33, style, shape("title", {}, `${goal}: ${percent(share)}`));
  });
}

function crowd({ crowd: scene, readings = [], forecast, marginals, belief }) {
  const { goals, lane, reach, forecastSeconds } = data.crowd;
  const floor = [
    shape("rect", { x: -HALF_WIDTH, y: -HALF_HEIGHT, width: "100%", height: "100%", fill: "#f7f8fa" }),
    shape("rect", { x: -reach, y: -lane[1], width: 2 * reach, height: lane[1] - lane[0], fill: SIGHT, opacity: 0.6 }),
    ...Object.entries(goals).map(([goal, [x, y]]) => {
      const corner = [Math.sign(x) * (HALF_WIDTH - 0.2), Math.sign(y) * (HALF_HEIGHT - 0.4) - 0.15];
      const fill = types.includes(goal) ? colourOf(goal) : WALL;
      return words(corner, goal, { fill, "font-weight": "bold", "text-anchor": x < 0 ? "start" : "end" });
    }),
  ];
  const paths = (forecast?.paths ?? []).map((path) => {
    const points = path.map(([x, y]) => `${x},${-y}`).join(" ");
    return shape("polyline", { class: "path", points, fill: "none", stroke: WALL, "stroke-width": 0.04, opacity: 0.35 });
  });
  const plan = (forecast?.robotYs ?? []).map((y) => disc([0, y], 0.16, { class: "plan", fill: OWN, opacity: 0.2 }));
  const rings = readings.flatMap((place, row) => {
    const shares = marginals ? marginals.find(({ agent }) => agent === row + 1).belief : belief;
    if (!place.length) return [];
    const ring = shares ? goalRing(place, shares) : [disc(place, 0.33, { fill: "none", stroke: WALL, "stroke-width": 0.04 })];
    return [...ring, words([place[0] + 0.45, place[1] + 0.3], String(row + 1), {})];
  });
  const people = showsTruth() ? scene.people.map((place) => disc(place, 0.14, { class: "other", fill: OTHER })) : [];
  const colour = scene.hasCollided ? OTHER : OWN;
  const robot = [
    disc([0, scene.robotY], reach, { fill: "none", stroke: colour, "stroke-width": 0.04, "stroke-dasharray": 0.15 }),
    shape("path", { class: "own", d: "M0-.42.36.38 0 .2-.36.38z", fill: colour, transform: `translate(0 ${-scene.robotY})` }),
  ];
  const frame = { viewBox: `${-HALF_WIDTH} ${-HALF_HEIGHT} ${2 * HALF_WIDTH} ${2 * HALF_HEIGHT}`, role: "img", "aria-label": "The crowd" };
  return [
    shape("svg", frame, ...floor, ...paths, ...plan, ...rings, ...people, ...robot),
    element("p", {}, scene.hasCollided ? "The robot has collided." : `The robot is at y = ${scene.robotY} m, at ${scene.speed} m/s.`),
    note(
      key(OWN), "the robot", key(OTHER), "true positions. A ring is a reading, coloured by the belief over that person's goal.",
      forecast ? ` Grey lines are forecasts for ${number(forecastSeconds)} s, and pale dots are where the robot then is.` : null,
    ),
  ];
}
