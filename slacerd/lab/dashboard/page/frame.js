// One snapshot's graph as the collector sends it, with the indexes that the page needs.

export function indexFrame(sent) {
  const size = sent.ids.length;
  const friends = Array.from({ length: size }, () => []);
  for (let i = 0; i < sent.links.length; i += 2) {
    friends[sent.links[i]].push(sent.links[i + 1]);
    friends[sent.links[i + 1]].push(sent.links[i]);
  }
  const indexOf = new Map(sent.ids.map((id, peer) => [id, peer]));
  return { ...sent, size, friends, indexOf, closeness: closeness(friends) };
}

/** How strongly each link pulls: hard inside a tribe, where its ends share friends. */
function closeness(friends) {
  const friendOf = new Int32Array(friends.length).fill(-1);
  return friends.map((own, peer) => {
    for (const friend of own) friendOf[friend] = peer;
    return own.map((friend) => {
      let shared = 0;
      for (const other of friends[friend]) shared += friendOf[other] === peer;
      return (0.2 + shared) ** 2;
    });
  });
}
