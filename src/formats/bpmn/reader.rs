//! Reads the processes of a file: their nodes and sequence flows.

use std::collections::{HashMap, HashSet};

use roxmltree::Node as Element;

use super::diagram::{Diagram, Event, Flow, Kind, Label, Node, NodeId, Scope, ScopeId, Work};
use super::events::{self, Index, flag, one_line, setting};
use super::faults::Faults;
use super::links::{self, Letter};
use super::work;
use crate::diagnostic::Span;
use crate::formats::expression::Sort;
use crate::formats::xml::{child, elements, tag, text_of};
use crate::limits;
use crate::model::Position;

/// What a process may hold that is no node of its flow.
const PASSIVE: &str = "documentation extensionElements laneSet ioSpecification ioBinding property dataObject \
    dataObjectReference dataStoreReference dataStore textAnnotation association group incoming outgoing \
    dataInputAssociation dataOutputAssociation auditing monitoring performer humanPerformer potentialOwner resourceRole \
    categoryValueRef correlationSubscription supportedInterfaceRef supports standardLoopCharacteristics \
    multiInstanceLoopCharacteristics sequenceFlow";
const SUBPROCESS_DEPTH: usize = 24;
const MOST_TOKENS: usize = 100;

struct Reader<'r, 'a, 'i, 'f> {
    index: Index<'a, 'i>,
    faults: &'r mut Faults<'f>,
    diagram: Diagram,
    /// A called process is read once for each call, so an element may be several nodes.
    nodes_of: HashMap<roxmltree::NodeId, Vec<NodeId>>,
    /// The processes and subprocesses that are being read, from the outside in.
    open: Vec<Element<'a, 'i>>,
}

fn label(element: Element<'_, '_>) -> Label {
    let spaced =
        tag(element).replace("ubProcess", "ubprocess").replace("eventBased", "event-based").replace("adHoc", "ad-hoc");
    let words = spaced.chars().map(|c| if c.is_uppercase() { format!(" {}", c.to_lowercase()) } else { c.to_string() });
    let range = element.range();
    let opening = element.document().input_text()[range.clone()].find(['>', '\n']).unwrap_or_default();
    Label {
        what: words.collect(),
        id: setting(element, "id").unwrap_or("(no id)").to_owned(),
        name: element.attribute("name").map(one_line).filter(|name| !name.is_empty()),
        span: Span::new(0, range.start..range.start + opening),
    }
}

/// The children that are BPMN's own, and not a vendor's.
fn own_elements<'a, 'i>(parent: Element<'a, 'i>) -> impl Iterator<Item = Element<'a, 'i>> {
    elements(parent).filter(move |inner| inner.tag_name().namespace() == parent.tag_name().namespace())
}

fn nodes_in<'a, 'i>(container: Element<'a, 'i>) -> impl Iterator<Item = Element<'a, 'i>> {
    own_elements(container).filter(|inner| PASSIVE.split(' ').all(|passive| passive != tag(*inner)))
}

fn has_nodes(container: Element<'_, '_>) -> bool {
    nodes_in(container).next().is_some()
}

pub(super) fn read(root: Element<'_, '_>, file_name: &str, faults: &mut Faults<'_>) -> Diagram {
    let (mut index, mut open) = (Index(HashMap::new()), vec![root]);
    while let Some(element) = open.pop() {
        index.0.extend(setting(element, "id").map(|id| (id, element)));
        open.extend(own_elements(element).filter(|inner| tag(*inner) != "extensionElements"));
    }
    let collaborations = own_elements(root).filter(|inner| tag(*inner) == "collaboration");
    let shared = Vec::from_iter(collaborations.flat_map(own_elements));
    let participant = |process: Element<'_, '_>| {
        shared
            .iter()
            .copied()
            .find(|inner| tag(*inner) == "participant" && index.referred(*inner, "processRef") == Some(process))
    };
    let calls = root.descendants().filter(|inner| tag(*inner) == "callActivity");
    let called = HashSet::<_>::from_iter(calls.filter_map(|call| Some(index.get(work::callee(call)?)?.id())));
    let processes = own_elements(root).filter(|&inner| tag(inner) == "process" && has_nodes(inner));
    let mut pools = Vec::from_iter(processes.map(|process| (process, participant(process))));
    // A process that is there to be called is no pool. If all are called, some call goes round.
    if pools.iter().any(|(process, _)| !called.contains(&process.id())) {
        pools.retain(|(process, _)| !called.contains(&process.id()));
    }
    for choreography in own_elements(root).filter(|inner| tag(*inner) == "choreography") {
        faults.refuse(&label(choreography), "<choreography>");
    }
    if pools.is_empty() {
        let file = Label { what: "file".to_owned(), id: file_name.to_owned(), name: None, ..label(root) };
        faults.error(&file, "has no process with anything in it");
    }
    let mut reader = Reader { index, faults, diagram: Diagram::default(), nodes_of: HashMap::new(), open: Vec::new() };
    for &(process, participant) in &pools {
        let name = participant.and_then(|pool| label(pool).name).or(label(process).name);
        reader.scope(process, Label { name, ..label(process) }, None);
    }
    let message_flows = shared.iter().filter(|inner| tag(**inner) == "messageFlow");
    let letters = Vec::from_iter(message_flows.flat_map(|&flow| reader.letters(flow)));
    reader.place_nodes(root);
    let Reader { mut diagram, faults, .. } = reader;
    let only_pool = diagram.scopes.first().filter(|_| pools.len() == 1);
    diagram.name = only_pool.and_then(|pool| pool.label.name.clone()).unwrap_or_else(|| file_name.to_owned());
    links::connect(&mut diagram, &letters, faults);
    diagram
}

impl<'a, 'i> Reader<'_, 'a, 'i, '_> {
    fn scope(&mut self, container: Element<'a, 'i>, scope_label: Label, owner: Option<NodeId>) -> ScopeId {
        let scope = self.diagram.scopes.push(Scope { label: scope_label, owner, nodes: Vec::new() });
        self.open.push(container);
        let (mut members, mut by_id) = (Vec::new(), HashMap::new());
        for element in nodes_in(container) {
            if self.diagram.nodes.len() >= limits::PLACES {
                self.faults
                    .error(&label(container), format!("takes the diagram past the limit of {} nodes", limits::PLACES));
                break;
            }
            let member = (self.node(element, scope), element);
            members.push(member);
            if setting(element, "id").is_some_and(|id| by_id.insert(id, member).is_some()) {
                self.faults.error(&label(element), "has the id of another element");
            }
        }
        let find = |reference: &str| by_id.get(reference).or_else(|| by_id.get(reference.split_once(':')?.1)).copied();
        for element in own_elements(container).filter(|inner| tag(*inner) == "sequenceFlow") {
            self.flow(element, &find);
        }
        for (node, element) in members {
            self.order_flows(node, element);
            if tag(element) == "boundaryEvent" {
                self.attach(node, setting(element, "attachedToRef").and_then(find).map(|(host, _)| host));
            }
        }
        // An inner lane comes later, and wins.
        let lanes = own_elements(container).filter(|inner| tag(*inner) == "laneSet").flat_map(|set| set.descendants());
        for member in lanes.filter(|inner| tag(*inner) == "flowNodeRef") {
            if let Some((node, _)) = find(&text_of(member)) {
                self.diagram.nodes[node].lane = member.parent_element().and_then(|lane| label(lane).name);
            }
        }
        for property in own_elements(container).filter(|inner| matches!(tag(*inner), "property" | "dataObject")) {
            let structure =
                self.index.referred(property, "itemSubjectRef").and_then(|item| setting(item, "structureRef"));
            let name = setting(property, "name").or(setting(property, "id").filter(|_| tag(property) == "property"));
            self.diagram.declared.extend(name.map(str::to_owned).zip(structure.and_then(Sort::named)));
        }
        self.open.pop();
        scope
    }

    fn node(&mut self, element: Element<'a, 'i>, scope: ScopeId) -> NodeId {
        let id = self.diagram.nodes.push(Node {
            label: label(element),
            kind: Kind::Task,
            scope,
            lane: None,
            position: None,
            incoming: Vec::new(),
            outgoing: Vec::new(),
            boundaries: Vec::new(),
            triggers: Vec::new(),
            needs_all: flag(element, "parallelMultiple").unwrap_or(false),
            results: Vec::new(),
            receivers: Vec::new(),
            work: Work::None,
            repeat: None,
            tokens_taken: 1,
            tokens_put: 1,
            interrupts: flag(element, "cancelActivity").or(flag(element, "isInterrupting")).unwrap_or(true),
            is_on_cycle: false,
        });
        self.diagram.scopes[scope].nodes.push(id);
        self.nodes_of.entry(element.id()).or_default().push(id);
        self.diagram.declared.extend(work::form_fields(element));
        self.diagram.nodes[id].kind = match tag(element) {
            "startEvent" => self.event(id, element, Kind::Start),
            "endEvent" => self.event(id, element, Kind::End),
            "intermediateCatchEvent" | "intermediateThrowEvent" | "boundaryEvent" => {
                self.event(id, element, Kind::Intermediate)
            }
            "exclusiveGateway" => Kind::Exclusive,
            "inclusiveGateway" => Kind::Inclusive,
            "parallelGateway" => Kind::Parallel,
            "eventBasedGateway" => {
                if setting(element, "eventGatewayType") == Some("Parallel") {
                    self.faults.refuse(&label(element), "eventGatewayType=\"Parallel\"");
                }
                Kind::EventBased
            }
            "task" | "userTask" | "manualTask" | "serviceTask" | "scriptTask" | "businessRuleTask" | "sendTask"
            | "receiveTask" | "callActivity" | "subProcess" | "transaction" => self.activity(id, element),
            other => {
                self.faults.error(&label(element), format!("is a <{other}>, which is not supported"));
                Kind::Task
            }
        };
        id
    }

    fn event(&mut self, id: NodeId, element: Element<'a, 'i>, kind: Kind) -> Kind {
        let node = &mut self.diagram.nodes[id];
        let definitions = events::definitions(element, &self.index, &node.label, self.faults);
        let each = definitions
            .iter()
            .filter_map(|&definition| events::event(definition, &self.index, &node.label, self.faults));
        let found = Vec::from_iter(each);
        if kind == Kind::End || tag(element) == "intermediateThrowEvent" {
            node.work = work::of_sender(element, definitions.first().copied());
            node.results = found;
        } else if found.is_empty() && kind != Kind::Start {
            node.triggers = vec![Event::Unspecified];
        } else {
            node.triggers = found;
        }
        node.interrupts |= node.triggers.iter().any(|trigger| matches!(trigger, Event::Error(_) | Event::Cancel));
        kind
    }

    fn activity(&mut self, id: NodeId, element: Element<'a, 'i>) -> Kind {
        let (node, named) = (&mut self.diagram.nodes[id], label(element));
        node.repeat = events::repeat(element, &named, self.faults);
        if flag(element, "isForCompensation") == Some(true) {
            self.faults.refuse(&named, "compensation (isForCompensation)");
        }
        [node.tokens_taken, node.tokens_put] = ["startQuantity", "completionQuantity"].map(|quantity| {
            let text = setting(element, quantity).unwrap_or("1");
            let count = text.parse().ok().filter(|&count| count <= MOST_TOKENS);
            if count.is_none() {
                self.faults
                    .error(&named, format!("has the {quantity} `{text}`, which is no count up to {MOST_TOKENS}"));
            }
            // Some tools write 0 for the default.
            count.unwrap_or(1).max(1)
        });
        let callee = work::callee(element).and_then(|callee| self.index.get(callee));
        let is_handler = flag(element, "triggeredByEvent") == Some(true);
        let body = match (tag(element), callee) {
            ("subProcess" | "transaction", _) => Some(element),
            (_, Some(process)) if tag(process) == "process" => Some(process),
            _ => None,
        };
        let Some(body) = body.filter(|&body| is_handler || has_nodes(body)) else {
            node.work = work::of_task(callee.filter(|callee| tag(*callee).starts_with("global")).unwrap_or(element));
            match tag(element) {
                "receiveTask" => (node.triggers, node.work) = (vec![events::message(element, &self.index)], Work::None),
                "sendTask" => node.results = vec![events::message(element, &self.index)],
                _ => {}
            }
            return Kind::Task;
        };
        if self.open.contains(&body) {
            self.faults.refuse(&named, "a call of a process from within itself");
            return Kind::Task;
        } else if self.open.len() > SUBPROCESS_DEPTH {
            self.faults.error(&named, format!("nests deeper than the limit of {SUBPROCESS_DEPTH}"));
            return Kind::Task;
        } else if !has_nodes(body) {
            self.faults.warn(&named, "is an event subprocess with nothing in it, so it never runs");
        }
        let inside = self.scope(body, named, Some(id));
        if is_handler { Kind::EventSubprocess(inside) } else { Kind::Subprocess(inside) }
    }

    fn flow(&mut self, element: Element<'a, 'i>, find: &impl Fn(&str) -> Option<(NodeId, Element<'a, 'i>)>) {
        let named = label(element);
        let [source, target] = [("sourceRef", "source"), ("targetRef", "target")].map(|(attribute, end)| {
            let reference = setting(element, attribute);
            let fault = match reference.map(|reference| (reference, find(reference), self.index.get(reference))) {
                Some((_, Some(found), _)) => return Some(found),
                Some((.., Some(other))) => {
                    format!("has as its {end} {}, which is no node of the same process", label(other).with_id())
                }
                Some((reference, ..)) => format!("has the {end} `{reference}`, which is not there"),
                None => format!("has no {end}"),
            };
            self.faults.error(&named, fault);
            None
        });
        let (Some((source, from)), Some((target, _))) = (source, target) else { return };
        let is_default = setting(from, "default").is_some_and(|default| default == named.id);
        // The standard has these ignore a condition.
        let is_ignored = is_default || matches!(self.diagram.nodes[source].kind, Kind::Parallel | Kind::EventBased);
        let condition =
            events::condition(child(element, "conditionExpression").filter(|_| !is_ignored), &named, self.faults);
        let flow = self.diagram.flows.push(Flow { label: named, source, target, condition, is_default });
        self.diagram.nodes[source].outgoing.push(flow);
        self.diagram.nodes[target].incoming.push(flow);
    }

    /// A gateway tries its flows in the order in which it lists them.
    fn order_flows(&mut self, node: NodeId, element: Element<'_, '_>) {
        let listed = Vec::from_iter(elements(element).filter(|inner| tag(*inner) == "outgoing").map(text_of));
        let Diagram { nodes, flows, .. } = &mut self.diagram;
        nodes[node]
            .outgoing
            .sort_by_cached_key(|&flow| listed.iter().position(|id| *id == flows[flow].label.id).unwrap_or(usize::MAX));
    }

    fn attach(&mut self, event: NodeId, host: Option<NodeId>) {
        let nodes = &mut self.diagram.nodes;
        match host.filter(|&host| matches!(nodes[host].kind, Kind::Task | Kind::Subprocess(_))) {
            Some(host) => {
                nodes[event].kind = Kind::Boundary(host);
                nodes[host].boundaries.push(event);
            }
            None => self.faults.error(&nodes[event].label, "is attached to no activity of its process"),
        }
    }

    /// Only where one plane shows each node once. A collapsed subprocess has a plane of its own.
    fn place_nodes(&mut self, root: Element<'a, 'i>) {
        let centre = |shape: Element<'a, 'i>| {
            let bounds = child(shape, "Bounds")?;
            let [x, y, width, height] = ["x", "y", "width", "height"]
                .map(|name| setting(bounds, name)?.parse::<f64>().ok().filter(|at| at.abs() <= 1e6));
            let &[node] = self.nodes_of.get(&self.index.referred(shape, "bpmnElement")?.id())?.as_slice() else {
                return None;
            };
            Some((node, Position { x: x? + width? / 2.0, y: y? + height? / 2.0 }))
        };
        let mut planes = root
            .descendants()
            .filter(|inner| tag(*inner) == "BPMNPlane")
            .map(|plane| HashMap::<_, _>::from_iter(elements(plane).filter_map(centre)));
        for (node, position) in planes.find(|plane| plane.len() == self.diagram.nodes.len()).unwrap_or_default() {
            self.diagram.nodes[node].position = Some(position);
        }
    }

    /// A message flow from a pool's border, or from nowhere, comes from outside.
    fn letters(&self, flow: Element<'a, 'i>) -> Vec<Letter> {
        let [senders, receivers] = ["sourceRef", "targetRef"].map(|end| {
            self.index
                .referred(flow, end)
                .and_then(|element| self.nodes_of.get(&element.id()))
                .cloned()
                .unwrap_or_default()
        });
        let senders = if senders.is_empty() { vec![None] } else { senders.into_iter().map(Some).collect() };
        receivers.iter().flat_map(|&receiver| senders.iter().map(move |&sender| Letter { sender, receiver })).collect()
    }
}
